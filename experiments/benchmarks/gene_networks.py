"""Simulated gene networks, with hubs, loops and saturating effects, and screens of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STEPS = 300  # of relaxation towards a steady state


class Network(NamedTuple):
    """Each gene's level is its ceiling, times a product or a mean of its regulators' terms."""

    signs: np.ndarray  # (m, m), 1 where j activates i, and -1 where it represses it
    strengths: np.ndarray  # (m, m), the fraction of the level that the regulator controls
    thresholds: np.ndarray  # (m, m), the regulator's level at half of its effect
    steepness: np.ndarray  # (m, m), the Hill coefficients; 0 for a straight line
    needs_all: np.ndarray  # (m,), whether the terms are multiplied
    ceilings: np.ndarray  # (m,)

    @property
    def edges(self) -> np.ndarray:
        """(m, m), with j -> i at ``[i, j]``."""
        return self.signs != 0


def network(
    rng: np.random.Generator,
    m: int = 100,
    *,
    parents: float = 2.0,
    regulators: float = 0.4,
    hubs: float = 1.0,
    backwards: float = 0.15,
    saturates: bool = True,
) -> Network:
    """Draw a network of m genes, with so many ``parents`` each on average.

    A fraction of the genes are ``regulators``, and the k-th of them is chosen in proportion to
    k ** -``hubs``. An edge that runs ``backwards`` in their order is kept with that chance, and may
    close a loop.
    """
    count = max(round(regulators * m), 2)
    popularity = rng.permutation(np.arange(1, count + 1) ** -hubs)
    edges = np.zeros((m, m), bool)
    for i in range(m):
        size = min(1 + rng.poisson(parents - 1), count)
        chosen = rng.choice(count, size, replace=False, p=popularity / popularity.sum())
        edges[i, chosen[(chosen < i) | (chosen > i) & (rng.random(size) < backwards)]] = True
    places = rng.permutation(m)
    return Network(
        signs=edges[places][:, places] * rng.choice([1, -1], (m, m), p=[0.6, 0.4]),
        strengths=rng.uniform(0.3, 1, (m, m)),
        thresholds=rng.uniform(0.05, 0.8, (m, m)),
        steepness=rng.uniform(1, 4, (m, m)) * saturates,
        needs_all=(rng.random(m) < 0.5) & saturates,
        ceilings=rng.uniform(0.5, 1, m),
    )


def steady_states(genes: Network, factors: np.ndarray) -> np.ndarray:
    """Return the levels (n, m) when ``factors`` (n, m) multiply the genes' rates of production."""
    effect, cause = np.nonzero(genes.signs)
    sign, strength, threshold, steepness = (matrix[effect, cause] for matrix in genes[:4])
    owners = np.eye(len(genes.ceilings))[effect]
    counts = owners.sum(axis=0)[None]
    levels = factors * genes.ceilings[None] / 2
    for _ in range(_STEPS):
        ratio = (levels[:, cause] / threshold[None]) ** steepness[None]
        bound = np.where(steepness[None] > 0, ratio / (1 + ratio), np.minimum(levels[:, cause], 1))
        lost = strength[None] * np.where(sign[None] > 0, 1 - bound, bound)
        product, mean = np.exp(np.log1p(-lost) @ owners), 1 - lost @ owners / np.maximum(counts, 1)
        rates = factors * genes.ceilings[None] * np.where(genes.needs_all[None], product, mean)
        levels += 0.3 * (rates - levels)
    return levels


def measured(
    rng: np.random.Generator,
    genes: Network,
    knocked_out: Sequence[Sequence[int]],
    *,
    biological: float = 0.03,
    technical: float = 0.06,
    remaining: float = 0.0,
) -> np.ndarray:
    """Return one row (n, m) for each list of genes that were ``knocked_out``.

    The ``biological`` noise multiplies a gene's production, and so passes on to its targets. The
    ``technical`` noise is the reading's alone, and grows as the level's root, as that of a count
    does. A knock-down leaves some production ``remaining``.
    """
    shape = len(knocked_out), len(genes.ceilings)
    factors = rng.lognormal(0, biological, shape)
    for row, targets in zip(factors, knocked_out, strict=True):
        row[list(targets)] *= remaining
    levels = steady_states(genes, factors) * (factors > 0)
    return np.maximum(rng.normal(levels, technical * np.sqrt(levels)), 0)
