"""Running a trial over many keys."""

from jlingam.sweeps.sweep import sweep

__all__ = ["sweep"]
