"""Tables whose equations are known, and so the true outcome of any intervention.

An equation's constants are those of the undisturbed population, and stay when a variable is set.
The truth comes from running the population's noises through the equations again.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from experiments.benchmarks.tables import MIXED_NOISE
from jlingam import simulate

POPULATION = 200_000  # rows
# (the parents' values (p, r), the variable's noise (r,), its uniform draws (r,)) -> its values (r,)
Equation = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Curve = Callable[[np.ndarray], np.ndarray]

CURVES: tuple[Curve, ...] = (
    *(np.positive, np.square, np.abs),
    lambda z: np.tanh(2 * z),
    lambda z: np.sin(1.5 * z),
    lambda z: np.maximum(z, 0),
)
_LARGEST_NOISE = 6.0  # before an exponential or a square, lest the mean be infinite
_LARGEST_LOG = 5.0  # of a count's mean, as in `simulate.categorical`


class Case:
    """A random DAG, whose equations a design then adds in causal ``order``.

    Attributes:
        edges: (m, m); ``[i, j]`` marks j -> i.
        levels: (m,), 0 for a number or a count. Levels are numbered from 0.
        floors: (m,), the least that each sensor shows. Children follow the value itself.
        values: (m, POPULATION + n), before the floors. The last n are the table's rows.
    """

    def __init__(self, rng: Generator, n: int, dag: np.ndarray, law: Any = MIXED_NOISE) -> None:
        m, rows = len(dag), POPULATION + n
        places = rng.permutation(m)
        self.order, self.edges = np.argsort(places), dag[places][:, places]
        self.levels, self.floors = np.zeros(m, int), np.full(m, -np.inf)
        self.equations: dict[int, Equation] = {}
        draw_noise = jax.jit(law, static_argnums=1)
        keys = [jax.random.key(seed) for seed in rng.integers(2**31, size=m)]
        self.noises = np.array([draw_noise(key, rows) for key in keys], np.float64)
        self.uniforms = np.array([stream.random(rows) for stream in rng.spawn(m)])
        self.values = np.zeros((m, rows))

    def add(self, i: int, equation: Equation) -> None:
        """Give variable ``i`` its equation, once its parents have theirs."""
        self.equations[i] = equation
        self.values[i] = equation(self.values[self.edges[i]], self.noises[i], self.uniforms[i])

    @property
    def X(self) -> np.ndarray:
        """(n, m), the table."""
        return np.maximum(self.values[:, POPULATION:].T, self.floors)

    @property
    def population(self) -> np.ndarray:
        """(m, POPULATION), before the floors."""
        return self.values[:, :POPULATION]

    @property
    def categorical(self) -> dict[int, str]:
        """The option of `discover`, which names the columns of three levels or more."""
        return {int(j): "unordered" for j in np.flatnonzero(self.levels > 2)}

    @property
    def paths(self) -> np.ndarray:
        """(m, m); ``[i, j]`` marks a path from j to i."""
        paths = self.edges.copy()
        for i in self.order:
            paths[i] |= paths[self.edges[i]].any(axis=0)
        return paths

    @property
    def scale(self) -> np.ndarray:
        """(m,), each number's standard deviation as it is shown; 1 for a category or yes/no."""
        shown = np.maximum(self.population, self.floors[:, None])
        return np.where(self.levels > 0, 1, shown.std(axis=1))

    def means(self, cause: int, value: Any, censored: bool = True) -> list[np.ndarray]:
        """Return the `column_means` with a ``cause`` set to one value, or to (POPULATION,).

        They are those of what the sensors would show, unless ``censored`` is false.
        """
        values, descendants = self.population.copy(), self.paths[:, cause]
        values[cause] = value
        for i in self.order[descendants[self.order]]:
            draws = self.noises[i, :POPULATION], self.uniforms[i, :POPULATION]
            values[i] = self.equations[i](values[self.edges[i]], *draws)
        return column_means(
            np.maximum(values.T, self.floors) if censored else values.T, self.levels
        )

    def contrast(self, cause: int, a: Any, b: Any, censored: bool = True) -> list[np.ndarray]:
        """Return the change in the `means` from setting a ``cause`` to ``b`` and not to ``a``."""
        pairs = zip(self.means(cause, a, censored), self.means(cause, b, censored), strict=True)
        return [after - before for before, after in pairs]

    def per_unit(self, cause: int, censored: bool = True) -> list[np.ndarray]:
        """Return the `contrast` of one unit more in every row; for yes/no, of yes with no."""
        if self.levels[cause] > 2:
            raise ValueError(f"Variable {cause} is a category, which has no unit.")
        before = 0 if self.levels[cause] else self.population[cause]
        return self.contrast(cause, before, before + 1, censored)


def column_means(X: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    """Return each column's mean, or with three ``levels`` or more the share (levels,) of each."""
    return [
        np.bincount(x.astype(int), minlength=count) / len(x) if count > 2 else x.mean()
        for x, count in zip(X.T, levels, strict=True)
    ]


def _dag(rng: Generator, m: int, edges: int | None = None) -> np.ndarray:
    """Draw a lower-triangular mask (m, m) of so many ``edges``, or else of expected degree 3."""
    draws = np.where(np.tri(m, k=-1), rng.random((m, m)), 2)
    return draws < (3 / (m - 1) if edges is None else np.sort(draws, axis=None)[edges])


def _weights(rng: Generator, count: int, low: float = 0.3, high: float = 1.2) -> np.ndarray:
    return rng.choice([-1, 1], count) * rng.uniform(low, high, count)


def _moments(x: np.ndarray) -> tuple[float, float]:
    """Return the population's mean and standard deviation, with 1 for that of a constant."""
    return x[:POPULATION].mean(), x[:POPULATION].std() or 1.0


def _standardizer(x: np.ndarray) -> Curve:
    mean, deviation = _moments(x)
    return lambda x: (x - mean) / deviation


def _linear(rng: Generator, case: Case, i: int, bend: float = 0.0) -> Equation:
    """Return the equation of `flawed_table`, with `simulate.bent` of strength ``bend``."""
    weights, scale = _weights(rng, case.edges[i].sum()), rng.uniform(0.5, 2)
    mean, deviation = _moments(weights @ case.values[case.edges[i]])
    bend *= rng.choice([-1, 1]) * case.edges[i].any()

    def equation(parents: np.ndarray, noise: np.ndarray, _: np.ndarray) -> np.ndarray:
        total = weights @ parents
        return total + bend * np.hypot(deviation, 2 * (total - mean)) + scale * noise

    return equation


def linear(rng: Generator, n: int, bend: float = 0.0) -> Case:
    """Draw 10 variables of expected degree 3, as `flawed_table` does."""
    case = Case(rng, n, _dag(rng, 10))
    for i in case.order:
        case.add(i, _linear(rng, case, i, bend))
    return case


def log_normal(rng: Generator, n: int) -> Case:
    """As `linear`, with each standardised variable z shown as exp(0.6 z)."""
    case = Case(rng, n, _dag(rng, 10))
    case.noises = np.clip(case.noises, -_LARGEST_NOISE, _LARGEST_NOISE)
    for i in case.order:
        case.add(i, _linear(rng, case, i))
    means, deviations = np.transpose([_moments(x) for x in case.values])

    def exponential(i: int, inner: Equation) -> Equation:
        mean, deviation = means[case.edges[i], None], deviations[case.edges[i], None]

        def equation(parents: np.ndarray, noise: np.ndarray, uniform: np.ndarray) -> np.ndarray:
            value = inner(mean + deviation * np.log(parents) / 0.6, noise, uniform)
            return np.exp(0.6 * (value - means[i]) / deviations[i])

        return equation

    for i in case.order:
        case.add(i, exponential(i, case.equations[i]))
    return case


def curves(rng: Generator, n: int) -> Case:
    """Draw 6 variables and 8 edges. Each adds one of the `CURVES`, of deviation 0.5 to 1.2."""
    case = Case(rng, n, _dag(rng, 6, edges=8))
    case.noises = np.clip(case.noises, -_LARGEST_NOISE, _LARGEST_NOISE)

    def term(x: np.ndarray) -> Curve:
        curve, weight = CURVES[rng.integers(len(CURVES))], _weights(rng, 1, 0.5, 1.2)
        inner = _standardizer(x)
        outer = _standardizer(curve(inner(x)))
        # Squares of squares would leave the mean to rows that no table holds.
        return lambda x: weight * np.clip(outer(curve(inner(x))), -_LARGEST_NOISE, _LARGEST_NOISE)

    def additive(terms: list[Curve], scale: float) -> Equation:
        return lambda parents, noise, _: (
            scale * noise + sum(f(x) for f, x in zip(terms, parents, strict=True))
        )

    for i in case.order:
        case.add(i, additive([term(x) for x in case.values[case.edges[i]]], rng.uniform(0.5, 1)))
    return case


def floors(rng: Generator, n: int) -> Case:
    """As `linear`, but a floor hides 30% of one column, and another is a two-part spending.

    Both have a parent and a child, if two such variables exist.
    """
    case = Case(rng, n, _dag(rng, 10))
    case.noises = np.clip(case.noises, -_LARGEST_NOISE, _LARGEST_NOISE)
    is_inner = case.edges.any(axis=0) & case.edges.any(axis=1)
    censored, two_part = np.argsort(rng.random(10) - is_inner)[:2]

    def spending(i: int, inner: Equation) -> Equation:
        parents = case.values[case.edges[i]]
        amount = _standardizer(inner(parents, case.noises[i], case.uniforms[i]))
        cause = _standardizer(inner(parents, 0 * case.noises[i], case.uniforms[i]))
        slope = rng.uniform(-2, 2)

        def equation(parents: np.ndarray, noise: np.ndarray, uniform: np.ndarray) -> np.ndarray:
            spends = uniform < expit(0.4 + slope * cause(inner(parents, 0 * noise, uniform)))
            return spends * np.exp(0.6 * amount(inner(parents, noise, uniform)))

        return equation

    for i in case.order:
        equation = _linear(rng, case, i)
        case.add(i, spending(i, equation) if i == two_part else equation)
    case.floors[censored] = np.quantile(case.population[censored], 0.3)
    return case


def mixed(rng: Generator, n: int) -> Case:
    """Draw the design of `categories.drawn`: two categories, a yes/no column and two counts."""
    case = Case(rng, n, _dag(rng, 10, edges=15), simulate.laplace)
    places = rng.permutation(10)
    case.levels[places[:3]], counts = (3, 3, 2), places[3:5]

    def arrangement(count: int) -> np.ndarray:
        steps = np.linspace(-1, 1, count)
        return rng.permutation(steps) if count > 2 else steps

    def as_cause(j: int) -> Curve:
        if case.levels[j]:
            codes = arrangement(case.levels[j])
            return lambda x: codes[x.astype(int)]
        return _standardizer(case.values[j]) if j in counts else np.positive

    def equation_of(i: int) -> Equation:
        terms = [as_cause(j) for j in np.flatnonzero(case.edges[i]).tolist()]
        weights, count = _weights(rng, len(terms), 0.4, 1), case.levels[i]
        by_level = np.reshape([arrangement(count) for _ in terms], (len(terms), count))

        def equation(parents: np.ndarray, noise: np.ndarray, uniform: np.ndarray) -> np.ndarray:
            causes = np.reshape([f(x) for f, x in zip(terms, parents, strict=True)], parents.shape)
            if count:
                chances = softmax((count - 1) / 2 * (by_level.T * weights) @ causes, axis=0)
                return np.sum(uniform > chances.cumsum(axis=0)[:-1], axis=0)
            if i in counts:
                return _poisson_quantiles(
                    uniform, np.exp(np.minimum(weights @ causes, _LARGEST_LOG))
                )
            return weights @ causes + noise

        return equation

    for i in case.order:
        case.add(i, equation_of(i))
    return case


def _poisson_quantiles(uniform: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """As ``scipy.stats.poisson.ppf``, which is too slow for a population at every setting."""
    counts, rows = np.zeros(len(mean)), np.arange(len(mean))
    mass, left, k = np.exp(-mean), uniform, 0
    while (is_more := (left > mass) & (mass > 0)).any():
        rows, left, k = rows[is_more], (left - mass)[is_more], k + 1
        mass = mass[is_more] * mean[rows] / k
        counts[rows] = k
    return counts


DESIGNS: dict[str, Callable[[Generator, int], Case]] = {
    "mixed": mixed,
    "nonlinear": lambda rng, n: linear(rng, n, bend=0.25),
    "log-normal": log_normal,
    "curves": curves,
    "floors": floors,
    "linear": linear,
}


def draw(design: str, seed: Any, n: int = 1000) -> Case:
    """Draw a model and a table of ``n`` rows. The ``seed`` is a whole number, or several."""
    return DESIGNS[design](np.random.default_rng([*design.encode(), *np.atleast_1d(seed)]), n)
