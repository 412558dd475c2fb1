"""Least squares, and ways to choose its predictors."""
