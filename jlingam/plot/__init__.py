"""Pictures on Matplotlib axes. Each function draws on ``ax``, or on a new figure, and returns it."""

from jlingam.plot.charts import effects, psi
from jlingam.plot.network import graph

__all__ = ["effects", "graph", "psi"]
