"""What a variable costs given its parents. Pass one of these to `discover` as ``score``."""

from jlingam.scores.given import additive, gaussian

__all__ = ["additive", "gaussian"]
