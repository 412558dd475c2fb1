"""Data in, graph out: one module per estimator."""
