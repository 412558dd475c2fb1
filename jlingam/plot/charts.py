"""Charts of results: direct effects, a psi fit, a fault's suspects, and impulse responses."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax.typing import ArrayLike

from jlingam.analysis import Analysis
from jlingam.base.checks import check_count
from jlingam.base.extras import require
from jlingam.base.labels import Variable, align_matrix, index_of
from jlingam.base.result import Result
from jlingam.graphs.fit import cause_labels, mean_effects
from jlingam.graphs.orders import repeat_for_lags
from jlingam.inference.faults.suspects import LEVEL, RootCauses
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.psi import extrapolate
from jlingam.plot.canvas import (
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    add_legend,
    as_label,
    label_heat_map,
    new_axes,
)
from jlingam.report.edges import graph_of, strength_words
from jlingam.report.hidden import hidden_causes
from jlingam.report.p_values import explain_warnings, p_value_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ANNOTATED = 12  # columns of a heat map that has its numbers written in
_MOST_PANELS = 6  # of responses across, and down


def effects(result: Result, matrix: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a fit's direct effects as a heat map, in causal order.

    The loadings of any hidden causes are the last columns, and "?" marks an open edge. One that has
    no single strength is grey. Pass a ``matrix`` (m, m), such as that of `total_effects`, to draw
    it instead.
    """
    fit = graph_of(result)
    order, m = np.asarray(fit.order), len(fit.labels)
    values = np.asarray(mean_effects(fit) if matrix is None else align_matrix(matrix, fit.names)[0])
    if matrix is not None and values.shape != (m, m):
        raise ValueError(f"matrix must have shape {(m, m)}, not {values.shape}.")
    causes = repeat_for_lags(order, values.shape[1])
    words = strength_words(result) if matrix is None else np.full((m, m), "")
    words, names = words[np.ix_(order, causes)], cause_labels(fit)
    values = np.where(words == "", values[np.ix_(order, causes)], 0)
    labels = [as_label(names[j], 28) for j in causes]
    if matrix is None and fit.loadings is not None:
        for hidden in hidden_causes(result, fit):
            values = np.column_stack([values, np.asarray(hidden.loadings)[order]])
            labels.append(hidden.label)
    height, width = (min(2.5 + 0.4 * k, 10) + 0.06 * max(map(len, labels)) for k in values.shape)
    ax = ax or new_axes(width + 1, height)
    limit = np.abs(values).max() or 1
    image = ax.imshow(np.ma.masked_equal(values, 0), cmap="RdBu_r", vmin=-limit, vmax=limit)
    if (words != "").any():
        ax.imshow(np.ma.masked_where(words == "", np.ones(words.shape)), cmap="Greys", clim=(0, 3))
        ax.set(xlim=(-0.5, len(labels) - 0.5))
    label_heat_map(ax, labels[:m], labels)
    ax.set(xlabel="cause", ylabel="effect")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="strength")
    if fit.sizes is not None and matrix is None:
        ax.set_title("means over the groups; * differs between them", fontsize=9)
        for i, j in np.argwhere(np.asarray(fit.differs)[np.ix_(order, causes)]):
            ax.text(j + 0.3, i - 0.2, "*", ha="center", va="center")
    if len(labels) > len(causes):
        ax.axvline(m - 0.5, color=NEUTRAL, linewidth=0.8)
    if matrix is None and fit.equivalents is not None and np.any(fit.open):
        ax.set_title("? is open: it differs among models that fit exactly as well", fontsize=9)
        for i, j in np.argwhere(np.asarray(fit.open)[np.ix_(order, order)]):
            ax.text(j + 0.3, i - 0.25, "?", ha="center", va="center")
    if len(causes) <= _MOST_ANNOTATED:
        for i, j in np.argwhere(values):
            colour = "white" if abs(values[i, j]) > 0.6 * limit else "black"
            ax.text(j, i, f"{values[i, j]:.2g}", ha="center", va="center", fontsize=8, color=colour)
        for i, j in np.argwhere(words != ""):
            ax.text(j, i, words[i, j].replace(" ", "\n"), ha="center", va="center", fontsize=7)
    return ax


def psi(
    result: Result, hypothesis: tuple[Variable, ...] | int = (), *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one hypothesis's z-values, the psi model chosen, and its extrapolation to -1.

    Args:
        result: from `multiscale_bootstrap` or `analyze`.
        hypothesis: (cause, effect) for the sign that the fit gave that pair, or an index into
            ``result.p_value``.
        ax: the axes to draw on.
    """
    bootstrap = getattr(result, "reliability", result)
    if not isinstance(bootstrap, MultiscaleBootstrap):
        raise ValueError("plot.psi needs a multiscale bootstrap, or an analysis that has one.")
    index, title = _find_hypothesis(bootstrap, hypothesis)
    test = jax.tree.map(lambda field: np.asarray(field)[index], bootstrap.psi)
    sigma2, replicates = np.asarray(bootstrap.sigma2), np.maximum(bootstrap.replicates, 1)
    frequency = np.asarray(bootstrap.counts)[index] / replicates
    finite = (frequency > 0) & (frequency < 1)
    z, sigma = -scipy.special.ndtri(frequency[finite]), np.sqrt(sigma2[finite])
    # By the delta method, z's error is the frequency's over the normal density at z.
    error = np.sqrt(2 * np.pi * frequency * (1 - frequency) / replicates)[finite] * np.exp(z**2 / 2)

    ax = ax or new_axes(6, 4.2)
    label = "resamples, ± 2 errors"
    ax.errorbar(sigma2[finite], sigma * z, 2 * sigma * error, fmt="o", color=NEUTRAL, label=label)
    ax.axvline(-1, color=NEUTRAL, linewidth=0.5)
    ax.set(xlabel="σ² = rows / rows in a resample", ylabel="ψ = σ z")
    ax.set_xlim(-1.5, sigma2.max() + 0.5)
    figures = f"p = {test.p_value:.3f}; ordinary bootstrap {test.bootstrap_probability:.3f}"
    warnings = explain_warnings(p_value_warnings(test))
    ax.set_title("\n".join([title, figures, *warnings]), fontsize=10)
    if test.degenerate:
        note = f"It held in {'every' if test.p_value else 'no'} replicate: there is nothing to fit."
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
        return ax
    model = test.models[int(test.model)]

    def fitted(sigma2: jax.Array) -> jax.Array:
        return model.psi(sigma2, jnp.asarray(test.beta[: model.parameters]))

    observed, beyond = jnp.linspace(sigma2.min(), sigma2.max(), 100), jnp.linspace(-1, 1, 50)
    extrapolated = jax.vmap(lambda to: extrapolate(fitted, test.h, to))(beyond)
    ax.plot(observed, jax.vmap(fitted)(observed), color=NEGATIVE, label=f"fitted {model.name}")
    label = f"extrapolated, h = {test.h}"
    ax.plot(beyond, extrapolated, "--o", markevery=[0], color=POSITIVE, label=label)
    ax.legend(fontsize=8)
    return ax


def _find_hypothesis(
    result: MultiscaleBootstrap, hypothesis: tuple[Variable, ...] | int
) -> tuple[tuple[int, ...], str]:
    """Return a hypothesis's index among the p-values, and a title for it."""
    fit = graph_of(result)
    given = hypothesis if isinstance(hypothesis, tuple) else (hypothesis,)
    if result.of_edges and len(given) == 2:
        cause, effect = map(fit.index, given)
        positive, negative = np.asarray(result.counts)[:, effect, cause].sum(axis=-1)
        strength = mean_effects(fit)[effect, cause] or positive - negative
        given = (int(strength < 0), effect, cause)
    if len(given) != len(shape := result.p_value.shape):
        raise ValueError(f"hypothesis must pick one of the p-values, of shape {shape}.")
    index = tuple(map(int, given))
    if not result.of_edges:
        return index, f"hypothesis {list(index)}"
    sign, effect, cause = index
    edge = " -> ".join(as_label(cause_labels(fit)[j], 24) for j in (cause, effect))
    return index, f"{edge}, {('positive', 'negative')[sign]}"


def root_causes(
    result: RootCauses, outcome: Variable | None = None, *, top: int = 10, ax: "Axes | None" = None
) -> "Axes":
    """Draw the ``top`` suspects' scores; or how far each moved the mean of an ``outcome``."""
    if not isinstance(result, RootCauses):
        raise ValueError("plot.root_causes needs the result of root_causes.")
    check_count("top", top)
    result._require_single()
    labels, is_tested = result.graph.labels, ~np.isnan(np.asarray(result.observed))
    if outcome is None:
        values, shown = np.asarray(result.score), np.asarray(result.ranking)
    else:
        i = index_of(outcome, result.graph.names, len(labels))
        values = np.asarray(result.contributions)[i]
        shown = np.argsort(-np.abs(values))[: max(np.count_nonzero(values), 1)]
    shown = shown[is_tested[shown]][:top]
    ax = ax or new_axes(6.4, 1.3 + 0.3 * len(shown))
    is_significant = np.asarray(result.p_value)[shown] < LEVEL
    colours = np.where(is_significant, np.where(values[shown] < 0, NEGATIVE, POSITIVE), NEUTRAL)
    bars = ax.barh(-np.arange(len(shown)), values[shown], color=colours)
    ax.set_yticks(-np.arange(len(shown)), [as_label(labels[j], 32) for j in shown])
    if outcome is None:
        ax.axvline(np.log(is_tested.sum() / LEVEL), color=NEUTRAL, linestyle="--", linewidth=0.8)
        ax.set_xlabel(f"evidence of its own change; the line is the {LEVEL:.0%} level")
    else:
        shares = np.asarray(result.shares(outcome))
        if shares.any():
            ax.bar_label(bars, [f"{share:.0%}" for share in shares[shown]], padding=2, fontsize=8)
        else:
            ax.set_title("its mean did not move, or the parts cancel", fontsize=9)
        ax.margins(x=0.12)
        ax.set_xlabel(f"part of the change in {as_label(labels[i], 32)}; grey if within chance")
    return ax


def responses(
    result: Result,
    causes: Sequence[Variable] | None = None,
    effects: Sequence[Variable] | None = None,
    *,
    steps: int = 10,
    level: float = 0.95,
    cumulative: bool = False,
) -> "Figure":
    """Draw a series' impulse responses, a column for each cause, and return the figure.

    An analysis or a bootstrap adds bands at this ``level``, and groups get a line each. Without
    ``causes`` or ``effects``, the six that reach, or are reached by, the most others are shown.
    """
    if not (fit := graph_of(result)).lags:
        raise ValueError(
            "plot.responses needs the fit of a time series, or its analysis or bootstrap."
        )
    m = len(fit.order)
    paths = np.reshape(fit.impulse_responses(steps, cumulative=cumulative), (-1, steps + 1, m, m))
    bands = None
    if isinstance(result, Analysis | Bootstrap) and result.samples is not None:
        limits = result.response_interval(steps, level, cumulative=cumulative)
        bands = np.reshape(limits, (2, *paths.shape))

    def choose(given: Sequence[Variable] | None, axis: int) -> list[int]:
        if given is None:
            reach = paths.any(axis=(0, 1)).sum(axis=axis)
            chosen = np.argsort(-reach, kind="stable")[:_MOST_PANELS]
            return [j for j in np.asarray(fit.order).tolist() if j in chosen]
        listed = [given] if isinstance(given, str | int) else list(given)
        if not listed:
            raise ValueError("causes and effects must each name at least one variable.")
        return [index_of(variable, fit.names, m) for variable in listed]

    across, down = choose(causes, 0), choose(effects, 1)
    time = np.arange(steps + 1)
    pyplot = require("matplotlib.pyplot", "Plotting")
    size = 1.2 + 1.9 * len(across), 1 + 1.5 * len(down)
    figure, panels = pyplot.subplots(
        len(down), len(across), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    groups = fit.groups or ("",)
    for (row, column), ax in np.ndenumerate(panels):
        i, j = down[row], across[column]
        ax.axhline(0, color=NEUTRAL, linewidth=0.6)
        for k in range(len(groups)):
            ax.plot(time, paths[k, :, i, j], ".-", color=f"C{k}")
            if bands is not None:
                ax.fill_between(time, *bands[:, k, :, i, j], color=f"C{k}", alpha=0.2, linewidth=0)
        ax.tick_params(labelsize=7)
        ax.locator_params(axis="x", integer=True)
        ax.set_title("" if row else f"shock to {as_label(fit.labels[j], 16, 2)}", fontsize=9)
        ax.set_ylabel("" if column else as_label(fit.labels[i], 16, 2), fontsize=9)
    add_legend(panels[0, -1], panels[0, -1].lines[1:], groups)
    kind = "cumulative response" if cumulative else "response"
    note = "" if bands is None else f", with a {100 * level:g}% band"
    figure.supxlabel(f"steps after a shock of one unit; {kind}{note}", fontsize=9)
    return figure
