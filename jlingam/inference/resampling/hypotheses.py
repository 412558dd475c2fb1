"""Statements about a fit, which the bootstraps count."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import check_function
from jlingam.base.labels import Names
from jlingam.graphs.fit import Fit, mean_effects

Hypotheses = Callable[[Fit], ArrayLike | Sequence[ArrayLike]]


def signed_edges(fit: Fit) -> Array:
    """Evaluate H+ and H- of Komatsu et al. (2010) for every pair: (2, m, m).

    ``[0, i, j]`` holds when j precedes i and its unpruned effect on i is positive, and
    ``[1, i, j]`` when that is negative. A pruned effect would not do: its threshold moves with
    the sample size, and the theory needs one region for all scales. A time series' lagged
    causes add columns, as in its ``unpruned``. For groups it is the sign of the mean effect.
    """
    unpruned = fit.unpruned
    return signs(mean_effects(fit) if unpruned is None else unpruned)


def signs(effects: Array) -> Array:
    """Stack where ``effects`` (m, m) are positive and where negative: (2, m, m)."""
    return jnp.stack([effects > 0, effects < 0])


def on_replicates(hypotheses: Hypotheses, names: Names) -> Callable[[Fit], Array]:
    """Adapt a caller's hypotheses to the replicates' fits, which carry no names."""
    check_function("hypotheses", hypotheses, "lambda fit: fit.precedes(0, 1)")

    def evaluate(fit: Fit) -> Array:
        held = jnp.asarray(hypotheses(dataclasses.replace(fit, names=names)))
        if held.dtype != bool:
            raise ValueError(
                f"hypotheses must return booleans, not {held.dtype}. Add a comparison, as in "
                "fit.total_effect(0, 1) > 0."
            )
        return held

    return evaluate
