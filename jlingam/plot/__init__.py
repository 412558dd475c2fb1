"""Matplotlib pictures. A function with an ``ax`` draws on it, or on new axes, and returns them."""

from jlingam.plot.charts import effects, psi, responses, root_causes
from jlingam.plot.diagnostics import influence, residuals
from jlingam.plot.network import graph

__all__ = ["effects", "graph", "influence", "psi", "residuals", "responses", "root_causes"]
