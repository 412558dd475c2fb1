"""Running a trial over many keys."""

from jlingam.sweeps.study import Study
from jlingam.sweeps.sweep import sweep

__all__ = ["Study", "sweep"]
