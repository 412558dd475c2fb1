"""Would other rows give the same graph? Bootstraps, psi models, and verdicts on edges."""
