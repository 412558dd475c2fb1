"""Does the model fit? Tests of its assumptions, of its edges, and of causal orders."""
