"""Independent component analysis."""

from jlingam.stats.ica.fastica import ICA

__all__ = ["ICA"]  # pickled fits look for it here
