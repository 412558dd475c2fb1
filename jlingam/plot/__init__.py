"""Matplotlib pictures. A function with an ``ax`` draws on it, or on new axes, and returns them."""

from jlingam.plot.charts import effects, psi
from jlingam.plot.diagnostics import influence, residuals
from jlingam.plot.faults import root_causes
from jlingam.plot.network import graph
from jlingam.plot.series import responses

__all__ = ["effects", "graph", "influence", "psi", "residuals", "responses", "root_causes"]
