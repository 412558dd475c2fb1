"""The shape of a distribution: its density, its cumulants, and whether it is Gaussian."""
