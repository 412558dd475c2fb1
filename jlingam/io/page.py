"""A result as one HTML file, which has no script and loads nothing."""

import contextlib
import importlib.metadata
import io
import platform
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jlingam import plot
from jlingam.analysis import Analysis
from jlingam.base.extras import require
from jlingam.base.result import Result
from jlingam.base.status import Status, muted
from jlingam.base.summary import Summary, escape_html
from jlingam.graphs.queries import category_columns
from jlingam.inference.faults.suspects import RootCauses
from jlingam.plot import evidence
from jlingam.plot.diagnostics import panels
from jlingam.report import printout
from jlingam.report.edges import edge_table
from jlingam.report.recipe import analyze_script

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SVG = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jlingam",
    "svg.image_inline": True,
    "text.usetex": False,
}
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 70em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.1em; color: #555; font-weight: normal }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
.conclusion { font-size: 1.3em; font-weight: 600 }
p { margin: 0.5em 0 }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: 0.92em;
        font-variant-numeric: tabular-nums; margin: 0.8em 0 }
th, td { padding: 0.2em 0.6em; border-bottom: 1px solid #e2e2e2; white-space: pre }
td:last-child { white-space: normal }
figure { margin: 1.2em 0; break-inside: avoid }
figcaption { color: #555; font-size: 0.92em }
svg { display: block; max-width: 100%; height: auto; margin: auto }
pre { background: #f4f4f4; padding: 0.8em; white-space: pre-wrap }
"""
_P_VALUES = (
    "Below the diagonal, the test that two residuals are independent: light is good. On it, the "
    "test that a residual is Gaussian: dark is good. A cross marks a dependent pair, or a residual "
    "that may be Gaussian."
)
_RESIDUALS = (
    "Each variable's residuals, with their running mean and spread. The lines are flat and "
    "parallel if the model holds. Crosses are outliers."
)
_WITHOUT_DATA = "<p>For the plots of the residuals, save this page with the table as data=.</p>"


def to_html(result: Result, *, data: Any = None) -> str:
    """Return a report for a browser, with the graph, the edges and how to repeat the run.

    That of an analysis also has the checks' plots; given the table as ``data``, the residuals too.
    """
    lines = []
    if isinstance(result, Analysis) and result.recipe and result._is_single():
        lines = analyze_script(result.recipe)
    return page(result, data, (), "", lines)


def page(
    result: Result, data: Any, effects: Sequence[Result], source: str, code: Sequence[str]
) -> str:
    """Write the page of a ``result`` from a file named ``source``, which ``code`` repeats."""
    if not isinstance(result, Result):
        raise ValueError(f"An HTML report needs a result, not a {type(result).__name__}.")
    result._require_single()
    summary, parts = printout(result), []
    has_graph = hasattr(getattr(result, "fit", result), "edges")
    is_sound = getattr(result, "status", 0) < Status.SINGULAR
    if summary.above:
        parts.append(f'<p class="conclusion">{escape_html(summary.above[0])}</p>')
    if is_sound and isinstance(result, RootCauses):
        parts.append(_figure(lambda: plot.root_causes(result)))
    elif is_sound and has_graph:
        own = None if isinstance(result, Analysis) else data
        parts.append(_figure(lambda: plot.graph(result, data=own)))
    parts.append(summary._replace(above=summary.above[1:], details=()).html())
    if effects:
        parts += ["<h2>Total effects</h2>", *(printout(effect).html() for effect in effects)]
    if is_sound and isinstance(result, Analysis):
        parts += ["<h2>Evidence and checks</h2>", *_evidence(result, summary, data)]
    parts += _how_to_repeat(result, code)
    title = escape_html("jlingam report" + f" on {source}" * (source not in ("", "-")))
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        + "\n".join(parts)
        + "\n</body>\n</html>\n"
    )


def _evidence(analysis: Analysis, summary: Summary, data: Any) -> Iterator[str]:
    table, checks, scale = edge_table(analysis), analysis.assumptions, analysis.scale
    yield from (own._replace(above=own.above[2:]).html() for own in summary.details)
    edges = len(table.positions)
    if edges and scale is not None and {"conclusion", "standardized"} <= set(table.columns):
        most = evidence.MOST_INTERVALS
        caption = f"The {most} strongest edges. " * (edges > most)
        caption += "These intervals take the graph as given."
        yield _figure(lambda: evidence.intervals(table, scale), caption)
    if checks and len(category_columns(table.fit)) < len(checks.gaussian):
        yield _figure(lambda: evidence.p_values(checks), _P_VALUES)
        if data is None:
            yield _WITHOUT_DATA
        else:
            with muted():  # the analysis has said how it read the table
                yield _figure(lambda: panels(data, analysis.fit, checks), _RESIDUALS)


def _how_to_repeat(result: Result, code: Sequence[str]) -> Iterator[str]:
    if code:
        yield "<h2>How to repeat the run</h2>\n<pre>" + "\n".join(map(escape_html, code)) + "</pre>"
    if isinstance(result, Analysis) and result.fit.adjacency.dtype.itemsize == 8:
        yield "<p>The analysis ran in 64-bit mode (JAX_ENABLE_X64=1).</p>"
    versions = [f"{own} {importlib.metadata.version(own)}" for own in ("jlingam", "jax", "numpy")]
    python = platform.python_version()
    yield f"<p>This page was written with {', '.join(versions)} and Python {python}.</p>"


def _figure(draw: Callable[[], Any], caption: str = "") -> str:
    """Inline the picture that ``draw`` makes. Its words stay text, in the browser's fonts."""
    pyplot, text = require("matplotlib.pyplot", "An HTML report"), io.StringIO()
    with contextlib.ExitStack() as stack:
        stack.enter_context(pyplot.rc_context(_SVG))
        stack.enter_context(pyplot.ioff())
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = draw().figure
        stack.callback(pyplot.close, figure)
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", dpi=130, metadata=blank)
    svg = "<svg" + text.getvalue().partition("<svg")[2]
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg, count=2)  # HTML knows these namespaces
    return f"<figure>{svg}{f'<figcaption>{caption}</figcaption>' * bool(caption)}</figure>"
