"""Where a fit's hidden causes and loops would bias a regression."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.graphs.effects import ancestors, has_cycle
from jlingam.graphs.hidden import shared_causes
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import may_be_nonzero, namespace, unless_zero

if TYPE_CHECKING:
    from jlingam.graphs.fit import Fit


class Confounding(NamedTuple):
    """What a model itself says is not independent. A variable's residual is x - B x."""

    siblings: Array  # (m, m), the pairs that share a hidden cause
    in_loop: Array  # (m,)
    on_parents: Array  # (m,), the residuals that depend on their parents

    @property
    def variables(self) -> Array:
        """(m,), those that have a hidden cause or lie in a loop."""
        return self.in_loop | self.siblings.any(axis=1)


def confounding_of(fit: "Fit") -> Confounding | None:
    """Return one fit's confounding, or ``None`` if it is known to be a DAG with no hidden cause."""
    if fit.adjacency.ndim != 2 or fit.lags:  # groups and series have neither
        return None
    xp = namespace(fit.adjacency)
    edges = xp.abs(xp.asarray(fit.adjacency)) > 0  # a failed fit has none
    if unless_zero(fit.hidden) is None and not has_cycle(may_be_nonzero(edges)):
        return None
    return _confounding(edges, fit.hidden)


@compiled()
def _confounding(edges: Array, hidden: Array | None) -> Confounding:
    reach = ancestors(edges)
    siblings = jnp.zeros_like(reach) if hidden is None else shared_causes(hidden)
    in_loop = jnp.diag(reach)
    return Confounding(siblings, in_loop, in_loop | (siblings & reach).any(axis=1))
