"""Every sentence and printed table that describes a result, and the one table of its edges.

A result reaches these three functions through `jlingam.base.result.report_layer`.
"""

from jlingam.report.checks import assumptions_verdict
from jlingam.report.printouts import printout
from jlingam.report.recipe import analyze_call

__all__ = ["analyze_call", "assumptions_verdict", "printout"]
