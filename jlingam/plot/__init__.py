"""Matplotlib pictures. A function with an ``ax`` draws on it, or on new axes, and returns them."""

from jlingam.plot.charts import effects, psi, responses, root_causes
from jlingam.plot.diagnostics import influence, residuals
from jlingam.plot.network import graph
from jlingam.plot.studies import study
from jlingam.plot.total_effects import effects_on, response

__all__ = [
    "effects",
    "effects_on",
    "graph",
    "influence",
    "psi",
    "residuals",
    "response",
    "responses",
    "root_causes",
    "study",
]
