"""A result as one HTML file, which has no script and loads nothing."""

import dataclasses
import functools
import io
import platform
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np

from jlingam import plot
from jlingam.analysis import Analysis
from jlingam.base.extras import require
from jlingam.base.result import Result
from jlingam.base.status import Status, muted
from jlingam.base.tables import Tables
from jlingam.graphs.fit import Fit
from jlingam.graphs.queries import category_columns
from jlingam.inference.effects.effect import Effects
from jlingam.inference.faults.suspects import RootCauses
from jlingam.plot.diagnostics import MOST_INTERVALS, intervals, p_values, residual_panels
from jlingam.plot.total_effects import effects_on
from jlingam.report import printout
from jlingam.report.edges import CURVED, edge_table
from jlingam.report.recipe import analyze_script
from jlingam.report.summary import Summary, escape_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
    "that may be Gaussian. A pair that the fit gives a hidden cause may be dark, and gets none."
)
_RESIDUALS = (
    "Each variable's residuals, in bins of many rows: their mean with two standard errors, and a "
    "band of one standard deviation. If the model holds, the band is level and of one width."
)
_MOST_CURVES = 4
_RESPONSE = (
    "How far setting the cause to each value moves the effect from its mean, along all paths. The "
    "band allows for the graph having been estimated."
)
_WITHOUT_DATA = "<p>For the plots of the residuals, save this page with the table as data=.</p>"


def to_html(result: Result, *, data: Tables | None = None) -> str:
    """Return a report for a browser, with the graph, the edges and how to repeat the run.

    That of an analysis also has the checks' plots; given the table as ``data``, the residuals too.
    They are drawn in bins, so the page holds no single row.
    """
    lines = []
    if isinstance(result, Analysis) and result.recipe and result._is_single():
        lines = analyze_script(result.recipe)
    return page(result, data, (), "", lines)


def page(
    result: Result, data: Tables | None, effects: Sequence[Result], source: str, code: Sequence[str]
) -> str:
    """Return the page of a ``result`` and any total ``effects``.

    ``source`` names the file of the data, and ``code`` is the lines that repeat the run.
    """
    if not isinstance(result, Result):
        raise ValueError(f"An HTML report needs a result, not a {type(result).__name__}.")
    result._require_single()
    summary, parts = printout(result), []
    has_graph = isinstance(getattr(result, "fit", result), Fit)
    has_succeeded = getattr(result, "status", 0) < Status.SINGULAR
    opening = len(summary.above) if isinstance(result, Analysis) else 1  # lines above the picture
    if summary.above:
        parts.append(f'<p class="conclusion">{escape_html(summary.above[0])}</p>')
        parts += [f"<p>{escape_html(line)}</p>" for line in summary.above[1:opening]]
    if has_succeeded and isinstance(result, RootCauses):
        parts.append(_figure(lambda: plot.root_causes(result)))
    elif has_succeeded and isinstance(result, Effects):
        parts.append(_figure(lambda: plot.effects_on(result)))
    elif has_succeeded and has_graph:
        for_scale = None if isinstance(result, Analysis) else data  # an analysis has its scale
        parts.append(_figure(lambda: plot.graph(result, data=for_scale)))
    details = () if isinstance(result, Analysis) else summary.details  # an analysis's come later
    parts.append(summary._replace(above=summary.above[opening:], details=details).html())
    if has_succeeded and isinstance(result, Analysis):
        parts += [*_total_effects(effects), *_curves(result)]
        parts += ["<h2>Evidence and checks</h2>", *_evidence(result, summary, data)]
    parts += _how_to_repeat(result, code)
    title = escape_html("jlingam report" if source in ("", "-") else f"jlingam report on {source}")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        + "\n".join(parts)
        + "\n</body>\n</html>\n"
    )


def _total_effects(effects: Sequence[Result]) -> Iterator[str]:
    if effects:
        yield "<h2>Total effects</h2>"
    for effect in effects:
        yield printout(effect).html()
        if isinstance(effect, Effects):
            yield _figure(functools.partial(effects_on, effect))


def _curves(analysis: Analysis) -> Iterator[str]:
    """Yield the responses of the first few curved edges, those to believe before the others."""
    if not analysis.support or analysis.ranges is None or np.isnan(analysis.ranges).any():
        return
    table, believed = edge_table(analysis), np.asarray(analysis.believed)
    edges = [at for at in table.positions if table.words[at] == CURVED]
    if edges:
        yield f"<h2>Curved edges</h2>\n<p>{_RESPONSE}</p>"
    for i, j in sorted(edges, key=lambda at: not believed[at])[:_MOST_CURVES]:
        cause, effect = (table.fit.labels[k] for k in (j, i))
        draw = functools.partial(plot.response, analysis, cause, effect)
        yield _figure(draw, f"The conclusion on this edge: {table.columns['conclusion'][i, j]}.")
    if len(edges) > _MOST_CURVES:
        yield f"<p>These are {_MOST_CURVES} of {len(edges)}; plot.response draws any other.</p>"


def _evidence(analysis: Analysis, summary: Summary, data: Tables | None) -> Iterator[str]:
    table, checks, scale = edge_table(analysis), analysis.assumptions, analysis.scale
    for details in summary.details:  # without the blank line and the heading
        yield details._replace(above=details.above[2:]).html()
    signed = [at for at in table.positions if not table.words[at]]
    table, edges = dataclasses.replace(table, positions=signed), len(signed)
    if edges and scale is not None and {"conclusion", "standardized"} <= set(table.columns):
        caption = "These intervals allow for the graph having been estimated."
        if edges > MOST_INTERVALS:
            caption = f"The {MOST_INTERVALS} strongest edges. {caption}"
        yield _figure(lambda: intervals(table, scale), caption)
    if checks and len(category_columns(table.fit)) < len(checks.gaussian):
        yield _figure(lambda: p_values(checks), _P_VALUES)
        if data is None:
            yield _WITHOUT_DATA
        else:
            with muted():  # the analysis has said how it read the table
                yield _figure(
                    lambda: residual_panels(data, analysis.fit, checks, binned=True), _RESIDUALS
                )


def _how_to_repeat(result: Result, code: Sequence[str]) -> Iterator[str]:
    if code:
        yield "<h2>How to repeat the run</h2>\n<pre>" + "\n".join(map(escape_html, code)) + "</pre>"
    if isinstance(result, Analysis) and result.fit.adjacency.dtype.itemsize == 8:
        yield "<p>The analysis ran in 64-bit mode (JAX_ENABLE_X64=1).</p>"
    versions = [f"{name} {version(name)}" for name in ("jlingam", "jax", "numpy")]
    python = platform.python_version()
    yield f"<p>This page was written with {', '.join(versions)} and Python {python}.</p>"


def _figure(draw: Callable[[], "Axes | Figure"], caption: str = "") -> str:
    """Return what ``draw`` makes as inline SVG. Its words stay text, in the browser's fonts."""
    pyplot, text = require("matplotlib.pyplot", "An HTML report"), io.StringIO()
    with pyplot.rc_context(_SVG), pyplot.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = draw().figure.figure  # the root, which is no subfigure
        pyplot.close(figure)  # only pyplot forgets it; it can still be saved
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", dpi=130, metadata=blank)
    svg = "<svg" + text.getvalue().partition("<svg")[2]
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg, count=2)  # HTML knows these namespaces
    below = f"<figcaption>{caption}</figcaption>" if caption else ""
    return f"<figure>{svg}{below}</figure>"
