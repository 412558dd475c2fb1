"""One variable's parents and siblings, given the equations of the variables before it.

Siblings share a hidden cause. An equation's score is the Gaussian one, a price for each edge, and
the dependence that is left between its residual and those of the variables that are not siblings.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jlingam.graphs.prior import Prior
from jlingam.hidden.outcome import may_be_siblings
from jlingam.stats.dependence.polynomials import Polynomials, polynomials_of, squared_z_scores
from jlingam.stats.regression.backward import eliminate

# Set on simulated tables: the designs of the benchmarks, and heavy tails with no hidden cause.
_SIBLING_PRICE = 6  # beyond a parent's
_CONFOUNDED_PRICE = 6  # once for each variable, so the edges of one large cause cost less each
_WORTH_A_LOOK = 6
_MOST_SIBLINGS = 6
_SHORTLIST = 5


class Equation(NamedTuple):
    """What one variable depends on."""

    parents: np.ndarray  # (m,) bool
    siblings: np.ndarray  # (m,) bool, among the earlier variables
    residual: np.ndarray  # (m,), its coefficients on the columns
    innovation: np.ndarray  # (m,), likewise: the unit part of it that earlier ones do not predict
    loadings: np.ndarray  # (m,), the residual's coefficients on the innovations
    cost: float  # the Gaussian score and the prices


class Settled:
    """The equations so far, with their fields stacked in m rows."""

    def __init__(self, columns: np.ndarray) -> None:
        m, n = columns.shape
        self.placed, self.confounded = np.zeros((2, m), bool)
        self.lineage = np.eye(m, dtype=bool)  # each variable and its ancestors
        self.residuals, self.loadings = np.eye(m), np.eye(m)
        self.innovations = np.zeros((m, m))
        self.polynomials = np.zeros((m, 3, n), columns.dtype)

    def add(self, v: int, equation: Equation, polynomials: Polynomials) -> None:
        """Place variable v next."""
        self.placed[v], self.confounded[v] = True, equation.siblings.any()
        self.confounded |= equation.siblings
        self.lineage[v] |= equation.parents @ self.lineage
        self.residuals[v], self.loadings[v] = equation.residual, equation.loadings
        self.innovations[v], self.polynomials[v] = equation.innovation, polynomials.values


class EquationScore:
    """The score on the rows ``values`` (n, m), within a ``prior`` of NumPy masks.

    Without ``hidden`` it offers no siblings, so its equations make a DAG. Chance gives a statistic
    ``inflation`` times its usual variance.
    """

    def __init__(
        self, values: np.ndarray, prior: Prior, inflation: float, *, hidden: bool = True
    ) -> None:
        self.n, m = values.shape
        centred = values - values.mean(axis=0, dtype=np.float64)
        self.columns = columns = np.ascontiguousarray(centred.T, values.dtype)
        self.covariance = centred.T @ centred / self.n
        self.prior, self._may_pair = prior, may_be_siblings(prior) & hidden
        self.price = np.log(self.n) + np.log(m) + 3
        # Without a floor, the chance terms of many pairs would drown the few that matter.
        self._chance = inflation * max(4 * np.log(m) - 4.5, 1)
        self._polynomials = functools.lru_cache(2 * m + 32)(
            lambda residual: polynomials_of(np.frombuffer(residual, columns.dtype) @ columns)
        )

    def polynomials(self, equation: Equation) -> Polynomials:
        """Describe the equation's residual."""
        return self._polynomials(equation.residual.astype(self.columns.dtype).tobytes())

    def dependence(self, equation: Equation, earlier: Settled, among: np.ndarray) -> np.ndarray:
        """Score its residual's dependence (m,) on each of those ``among`` (m,) but its siblings."""
        found, tested = np.zeros(len(among)), among & ~equation.siblings
        if tested.any():
            ancestors, own = equation.parents @ earlier.lineage, self.polynomials(equation)
            found[tested] = squared_z_scores(own, earlier.polynomials[tested], ancestors[tested])
        return np.maximum(found - self._chance, 0)

    def correlation(self, equation: Equation, earlier: Settled) -> np.ndarray:
        """Return n times its residual's squared correlation with each earlier one: (m,)."""
        with_columns, own = earlier.residuals @ self.covariance, equation.residual
        variances = np.sum(with_columns * earlier.residuals, axis=1) * (own @ self.covariance @ own)
        return earlier.placed * self.n * (with_columns @ own) ** 2 / variances

    def allowed(self, v: int, earlier: Settled) -> np.ndarray:
        """Mark the variables (m,) that may be parents of v."""
        banned = self.prior.no_edge[v] | earlier.lineage @ self.prior.no_path[v]
        return earlier.placed & ~np.asarray(banned)

    def best(self, v: int, earlier: Settled) -> tuple[Equation, np.ndarray]:
        """Choose the equation of v, and return it with its `dependence`."""
        allowed = self.allowed(v, earlier)
        # A hidden cause leaves its mark on plain regression: as a parent, or as dependence.
        (plain,) = self._fitted(v, earlier, allowed, np.zeros_like(allowed)[None], _WORTH_A_LOOK)
        left = self.dependence(plain, earlier, earlier.placed)
        signs = left + self.correlation(plain, earlier)
        promise = signs * (signs > _WORTH_A_LOOK) + plain.parents * (1 + np.abs(plain.residual))
        ranked = np.argsort(-promise * self._may_pair[v])[:_MOST_SIBLINGS]
        suspects = ranked[(promise * self._may_pair[v])[ranked] > 0]
        sets = np.zeros((2 ** len(suspects), len(allowed)), bool)
        sets[:, suspects] = list(itertools.product([False, True], repeat=len(suspects)))
        pool = allowed & ((promise > 0) | earlier.residuals[suspects].any(axis=0))

        fits, least = self._fitted(v, earlier, pool, sets, self.price), np.inf
        # Reading the rows is the dear part, so only the cheapest and the most promising get it.
        forecast = np.argsort([fit.cost + left @ ~fit.siblings for fit in fits])
        for b in np.union1d(forecast[:_SHORTLIST], np.arange(len(fits))[:_SHORTLIST]):
            if (equation := fits[b]).cost >= least:  # dependence can only add to it
                break
            dependence = self.dependence(equation, earlier, earlier.placed)
            if equation.cost + dependence.sum() < least:
                chosen, least = (equation, dependence), equation.cost + dependence.sum()
        return chosen

    def _fitted(
        self, v: int, earlier: Settled, pool: np.ndarray, siblings: np.ndarray, price: float
    ) -> list[Equation]:
        """Choose parents in the ``pool`` (m,) for each set of ``siblings`` (b, m), cheapest first.

        This is a step of Drton, Eichler and Richardson's (2009) conditional fitting: a sibling
        enters by the regressor that is uncorrelated with every other earlier residual.
        """
        causes, partners = np.flatnonzero(pool), np.flatnonzero(siblings.any(axis=0))
        identity, k = np.eye(len(pool)), len(causes)
        duals = np.linalg.solve(earlier.loadings, identity[:, partners]).T
        basis = np.vstack([identity[causes], duals @ earlier.innovations, identity[v]])
        offered = np.hstack([~siblings[:, causes], siblings[:, partners]])
        optional = np.append(~self.prior.edge[v, causes], np.zeros(len(partners), bool))
        gram = basis @ self.covariance @ basis.T
        used, coefficients, variance = eliminate(gram, offered, optional, price / self.n)

        parents, deviation = used[:, :k] @ (basis[:k] > 0), np.sqrt(variance)[:, None]
        residuals = identity[v] - coefficients[:, :k] @ basis[:k]
        innovations = (identity[v] - coefficients @ basis[:-1]) / deviation
        loadings = coefficients[:, k:] @ duals + identity[v] * deviation
        newly_confounded = (siblings & ~earlier.confounded).sum(axis=1) + siblings.any(axis=1)
        costs = self.n * np.log(variance) + self.price * used.sum(axis=1)
        costs += _SIBLING_PRICE * siblings.sum(axis=1) + _CONFOUNDED_PRICE * newly_confounded
        fields = parents, siblings, residuals, innovations, loadings, costs
        return [Equation(*(field[b] for field in fields)) for b in np.argsort(costs)]
