"""The evidence for each arrow of a whole model, from its Wald or score test."""

import jax.numpy as jnp
from jax import Array, lax

from jlingam.search.whole.descent import entry_statistics
from jlingam.search.whole.misfit import Moments, expand_around, fit_strengths
from jlingam.search.whole.rules import Rules, entry_penalties


def whole_evidence(moments: Moments, rules: Rules, effects: Array) -> Array:
    """Return how far each arrow (m, m) lowers the cost of a model's ``effects`` (m, m + k).

    All the other strengths are estimated again, in the quadratic around the model.
    """
    m, is_present = len(effects), effects != 0
    best = fit_strengths(moments, effects, jnp.zeros_like(is_present)).effects

    def of_variable(i: Array) -> Array:
        """One quadratic covers only a few of the absent entries."""
        may_add = rules.allowed & (jnp.arange(m) == i)[:, None]
        return entry_statistics(moments, expand_around(moments, best, may_add))[i]

    statistics = jnp.nan_to_num(lax.map(of_variable, jnp.arange(m)))
    return (statistics - entry_penalties(rules, is_present))[:, :m]
