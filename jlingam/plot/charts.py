"""The heat map of effects, and the psi fit of one hypothesis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax.typing import ArrayLike

from jlingam.base.labels import Variable, square
from jlingam.graphs.fit import cause_labels, mean_effects
from jlingam.graphs.orders import with_their_past
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.psi import extrapolate
from jlingam.plot.canvas import NEGATIVE, NEUTRAL, POSITIVE, as_label, axes
from jlingam.report.edges import graph_of
from jlingam.report.p_values import explain_warnings, p_value_warnings

_MOST_ANNOTATED = 12


def effects(result: Any, matrix: ArrayLike | None = None, *, ax: Any = None) -> Any:
    """Draw a fit's direct effects as a heat map, in causal order.

    Pass a ``matrix`` (m, m), such as that of `total_effects`, to draw it instead.
    """
    fit = graph_of(result)
    order, m = np.asarray(fit.order), len(fit.labels)
    values = np.asarray(mean_effects(fit) if matrix is None else square(matrix, fit.names)[0])
    if matrix is not None and values.shape != (m, m):
        raise ValueError(f"matrix must have shape {(m, m)}, not {values.shape}.")
    causes = with_their_past(order, values.shape[1])
    values = values[np.ix_(order, causes)]
    labels = [as_label(cause_labels(fit)[j], 28, 1) for j in causes]
    height, width = (min(2.5 + 0.4 * k, 10) + 0.06 * max(map(len, labels)) for k in values.shape)
    ax = axes(ax, width + 1, height)
    limit = np.abs(values).max() or 1
    image = ax.imshow(np.ma.masked_equal(values, 0), cmap="RdBu_r", vmin=-limit, vmax=limit)
    size = min(9, 300 / len(causes))
    ax.set_xticks(
        range(len(causes)), labels, rotation=45, ha="right", rotation_mode="anchor", fontsize=size
    )
    ax.set_yticks(range(m), labels[:m], fontsize=size)
    ax.set(xlabel="cause", ylabel="effect")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="strength")
    if fit.sizes is not None and matrix is None:
        ax.set_title("means over the groups; * differs between them", fontsize=9)
        for i, j in np.argwhere(np.asarray(fit.differs)[np.ix_(order, causes)]):
            ax.text(j + 0.3, i - 0.2, "*", ha="center", va="center")
    for i, j in np.argwhere(values) if len(causes) <= _MOST_ANNOTATED else ():
        colour = "white" if abs(values[i, j]) > 0.6 * limit else "black"
        ax.text(j, i, f"{values[i, j]:.2g}", ha="center", va="center", fontsize=8, color=colour)
    return ax


def psi(result: Any, hypothesis: tuple[Variable, ...] | int = (), *, ax: Any = None) -> Any:
    """Draw one hypothesis's z-values, the psi model chosen, and its extrapolation to -1.

    Args:
        result: from `multiscale_bootstrap` or `analyze`.
        hypothesis: (cause, effect) for the sign that the fit gave that pair, or an index into
            ``result.p_value``.
        ax: the axes to draw on.
    """
    result = getattr(result, "reliability", result)
    if not isinstance(result, MultiscaleBootstrap):
        raise ValueError("plot.psi needs a multiscale bootstrap, or an analysis that has one.")
    fit = graph_of(result)
    index: Any = hypothesis if isinstance(hypothesis, tuple) else (hypothesis,)
    title = f"hypothesis {list(index)}"
    if result.of_edges and len(index) == 2:
        cause, effect = map(fit.index, index)
        counts = np.asarray(result.counts)[:, effect, cause].sum(axis=-1)
        strength = mean_effects(fit)[effect, cause] or counts[0] - counts[1]
        index = (int(strength < 0), effect, cause)
    if len(index) != result.p_value.ndim:
        raise ValueError(
            f"hypothesis must pick one of the p-values, of shape {result.p_value.shape}."
        )
    if result.of_edges:
        cause_label, effect_label = (as_label(cause_labels(fit)[index[k]], 24, 1) for k in (2, 1))
        title = f"{cause_label} -> {effect_label}, {('positive', 'negative')[index[0]]}"
    one = jax.tree.map(lambda field: np.asarray(field)[index], result.psi)
    sigma2, replicates = np.asarray(result.sigma2), np.maximum(result.replicates, 1)
    share = np.asarray(result.counts)[index] / replicates
    seen = (share > 0) & (share < 1)
    z = -scipy.special.ndtri(share[seen])
    error = np.sqrt(2 * np.pi * share * (1 - share) / replicates)[seen] * np.exp(z**2 / 2)

    ax = axes(ax, 6, 4.2)
    sigma = np.sqrt(sigma2[seen])
    ax.errorbar(
        sigma2[seen],
        sigma * z,
        2 * sigma * error,
        fmt="o",
        color=NEUTRAL,
        label="resamples, ± 2 errors",
    )
    ax.axvline(-1, color=NEUTRAL, linewidth=0.5)
    ax.set(
        xlabel="σ² = rows / rows in a resample", ylabel="ψ = σ z", xlim=(-1.5, sigma2.max() + 0.5)
    )
    figures = f"p = {one.p_value:.3f}; ordinary bootstrap {one.bootstrap_probability:.3f}"
    ax.set_title("\n".join([title, figures, *explain_warnings(p_value_warnings(one))]), fontsize=10)
    if one.degenerate:
        verdict = (
            f"It held in {'every' if one.p_value else 'no'} replicate: there is nothing to fit."
        )
        ax.text(0.5, 0.5, verdict, ha="center", transform=ax.transAxes)
        return ax
    model = one.models[int(one.model)]

    def fitted(sigma2: jax.Array) -> jax.Array:
        return model.psi(sigma2, jnp.asarray(one.beta[: model.parameters]))

    observed, beyond = jnp.linspace(sigma2.min(), sigma2.max(), 100), jnp.linspace(-1, 1, 50)
    carried = jax.vmap(lambda to: extrapolate(fitted, one.h, to))(beyond)
    ax.plot(observed, jax.vmap(fitted)(observed), color=NEGATIVE, label=f"fitted {model.name}")
    ax.plot(
        beyond, carried, "--o", markevery=[0], color=POSITIVE, label=f"extrapolated, h = {one.h}"
    )
    ax.legend(fontsize=8)
    return ax
