"""A score for bow-free mixed graphs: how far the residuals that should be independent are from it.

Each pair of residuals without a bidirected edge contributes a weighted sum of the squared z-scores
of its six orthogonalised cross-moments of orders 2 to 4, and each edge has a price.
"""

from typing import NamedTuple

import numpy as np

from jlingam.stats.dependence.polynomials import PolynomialMoments, Polynomials

# The degrees, less one, of the two polynomials in each cross-moment.
_FIRST, _SECOND = np.array([[0, 0, 0, 1, 2, 1], [0, 1, 2, 0, 0, 1]])
# These weights and the prices were set on development data from the design of Liu et al. (2020).
_WEIGHTS = np.array([1, 0.5, 0.5, 0.5, 0.5, 1.5])
_CONFOUNDED_PRICE = 7
_GRAPHS_AT_ONCE = 128


class Graphs(NamedTuple):
    """A stack of mixed graphs."""

    parents: np.ndarray  # (k, m, m) bool
    siblings: np.ndarray  # (k, m, m) bool and symmetric
    effects: np.ndarray  # (k, m, m)
    scores: np.ndarray  # (k,)

    def take(self, which: np.ndarray | slice | int) -> "Graphs":
        """Select some of the graphs."""
        return Graphs(*(field[which] for field in self))

    def best(self, count: int) -> "Graphs":
        """Keep the ``count`` different graphs of least score, best first."""
        first_seen: dict[bytes, int] = {}
        for k in np.argsort(self.scores).tolist():
            if len(first_seen) < count:
                first_seen.setdefault(self.signature(k), k)
        return self.take(np.array(list(first_seen.values())))

    def signature(self, k: int) -> bytes:
        """Identify graph k by its edges."""
        return self.parents[k].tobytes() + self.siblings[k].tobytes()


def joined(stacks: list[Graphs]) -> Graphs:
    """Concatenate stacks of graphs."""
    return Graphs(*map(np.concatenate, zip(*stacks, strict=True)))


class MomentScore:
    """The score on the ``used`` (n,) rows of ``values`` (n, m)."""

    def __init__(self, values: np.ndarray, used: np.ndarray) -> None:
        self.moments, self.n = PolynomialMoments(values, used), int(used.sum())
        self.directed_price = np.log(self.n) + 4
        self._bidirected_price = np.log(self.n) + 12

    def price(self, graphs: Graphs) -> np.ndarray:
        """Price each graph's edges: (k,).

        Each variable with a hidden cause pays once more, so an edge of a large clique, which one
        cause can explain, costs less than a lone one.
        """
        return (
            self.directed_price * graphs.parents.sum(axis=(1, 2))
            + self._bidirected_price * graphs.siblings.sum(axis=(1, 2)) / 2
            + _CONFOUNDED_PRICE * graphs.siblings.any(axis=2).sum(axis=1)
        )

    def linearise(self, own: Polynomials, others: Polynomials) -> tuple[np.ndarray, np.ndarray]:
        """Return the z-scores of one residual (...) against others (..., u): (..., u, 6).

        Also returns their derivatives (..., u, 6, m) by its coefficients on the columns, as they
        would be if the residuals were independent.
        """
        stacked = others.coordinates.reshape(
            *others.coordinates.shape[:-3], -1, own.coordinates.shape[-1]
        )
        products = (stacked @ own.coordinates.mT).reshape(*own.deviation.shape, -1, 3, 3)
        scale = np.sqrt(self.n * _WEIGHTS)
        z = scale * products[..., _SECOND, _FIRST]
        rates = scale * own.slopes[..., _FIRST] / own.deviation[..., None]
        return z, rates[..., None, :, None] * self.moments.with_columns(others)[..., _SECOND, :]

    def fit(self, graphs: Graphs, steps: int) -> Graphs:
        """Lower each graph's score by Gauss-Newton steps on all its effects together."""
        chunks = range(0, len(graphs.scores), _GRAPHS_AT_ONCE)
        return joined(
            [self._fit(graphs.take(slice(k, k + _GRAPHS_AT_ONCE)), steps) for k in chunks]
        )

    def _fit(self, graphs: Graphs, steps: int) -> Graphs:
        parents, siblings, effects, _ = graphs
        count, m, _ = parents.shape
        tested = ~siblings & ~np.eye(m, dtype=bool)
        price = self.price(graphs)
        # Each graph's edges, listed first; the rest of each row is padding.
        slots = np.argsort(~parents.reshape(count, -1), axis=1, kind="stable")
        slots = slots[:, : max(1, parents.sum(axis=(1, 2)).max())]
        graph, (child, parent) = np.arange(count)[:, None], np.divmod(slots, m)
        real = parents[graph, child, parent]
        swapped = [0, 3, 4, 1, 2, 5]  # the same six moments, seen from the other residual

        best = Graphs(parents, siblings, effects, np.full(count, np.inf))
        for step in range(steps + 1):
            residuals = self.moments.of(np.eye(m) - effects)
            z, jacobian = self.linearise(residuals, Polynomials(*(f[:, None] for f in residuals)))
            z *= tested[..., None]
            scores = np.sum(z**2, axis=(1, 2, 3)) / 2 + price
            better = scores < best.scores
            best = best._replace(
                effects=np.where(better[:, None, None], effects, best.effects),
                scores=np.where(better, scores, best.scores),
            )
            if step == steps:
                break
            # rates[g, e, u]: how edge e moves the moments of its child against u
            rates = (
                jacobian[graph, child, :, :, parent]
                * (tested[graph, child] & real[..., None])[..., None]
            )
            flat = rates.reshape(count, slots.shape[1], -1)
            gradient = np.einsum("gek,gek->ge", flat, z[graph, child].reshape(flat.shape))
            across = rates[graph[..., None], np.arange(slots.shape[1])[:, None], child[:, None, :]]
            hessian = (flat @ flat.mT) * (child[:, :, None] == child[:, None, :])
            hessian += np.einsum("gefk,gfek->gef", across, across[..., swapped])
            hessian += np.eye(slots.shape[1]) * 1e-6 * self.n
            effects = effects.copy()
            effects[graph, child, parent] += np.linalg.solve(hessian, gradient[..., None])[..., 0]
        return best
