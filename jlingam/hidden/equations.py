"""One variable's parents and siblings, given the equations of the variables before it.

Siblings share a hidden cause. An equation's score is n log(variance), plus a penalty for each edge,
plus the dependence between its residual and those of the earlier variables that are not siblings.
Less is better.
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
_SIBLING_PENALTY = 6  # beyond a parent's
_CONFOUNDED_PENALTY = 6  # once for each variable, so the edges of one large cause cost less each
_SCREENING_THRESHOLD = 6  # a chi-square that makes a variable a candidate sibling
_MOST_SIBLINGS = 6
_SHORTLIST = 5  # of the sets of siblings, by each of two rankings


class Equation(NamedTuple):
    """What one variable depends on."""

    parents: np.ndarray  # (m,) bool
    siblings: np.ndarray  # (m,) bool, among the earlier variables
    residual: np.ndarray  # (m,), its coefficients on the columns
    innovation: np.ndarray  # (m,), likewise: the unit part of it that earlier ones do not predict
    loadings: np.ndarray  # (m,), the residual's coefficients on the innovations
    cost: float  # the Gaussian score and the penalties


class EarlierEquations:
    """The equations so far, with their fields stacked in m rows."""

    def __init__(self, columns: np.ndarray) -> None:
        m, n = columns.shape
        self.placed = np.zeros(m, bool)
        self.confounded = np.zeros(m, bool)  # whether it has a sibling
        self.ancestry = np.eye(m, dtype=bool)  # each variable and its ancestors
        self.residuals = np.eye(m)
        self.loadings = np.eye(m)
        self.innovations = np.zeros((m, m))
        self.polynomials = np.zeros((m, 3, n), columns.dtype)

    def add(self, v: int, equation: Equation, polynomials: Polynomials) -> None:
        """Place variable v next."""
        self.placed[v] = True
        self.confounded[v] = equation.siblings.any()
        self.confounded |= equation.siblings
        self.ancestry[v] |= equation.parents @ self.ancestry
        self.residuals[v] = equation.residual
        self.loadings[v] = equation.loadings
        self.innovations[v] = equation.innovation
        self.polynomials[v] = polynomials.values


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
        self.prior = prior
        self._may_pair = may_be_siblings(prior) & hidden
        self.edge_penalty = np.log(self.n) + np.log(m) + 3
        # Without a floor, the chance terms of many pairs would drown the few that matter.
        self._dependence_floor = inflation * max(4 * np.log(m) - 4.5, 1)
        self._polynomials = functools.lru_cache(2 * m + 32)(
            lambda residual: polynomials_of(np.frombuffer(residual, columns.dtype) @ columns)
        )

    def polynomials(self, equation: Equation) -> Polynomials:
        """Return the polynomials in the equation's residual. Recent ones are remembered."""
        return self._polynomials(equation.residual.astype(self.columns.dtype).tobytes())

    def dependence(
        self, equation: Equation, earlier: EarlierEquations, among: np.ndarray
    ) -> np.ndarray:
        """Return its residual's dependence (m,) beyond chance on each of those ``among`` (m,).

        It is zero for its siblings, whose hidden cause accounts for any.
        """
        statistics = np.zeros(len(among))
        tested = among & ~equation.siblings
        if tested.any():
            ancestors = equation.parents @ earlier.ancestry
            statistics[tested] = squared_z_scores(
                self.polynomials(equation), earlier.polynomials[tested], ancestors[tested]
            )
        return np.maximum(statistics - self._dependence_floor, 0)

    def correlation(self, equation: Equation, earlier: EarlierEquations) -> np.ndarray:
        """Return n times its residual's squared correlation with each earlier one: (m,)."""
        residual = equation.residual
        with_columns = earlier.residuals @ self.covariance
        variances = np.sum(with_columns * earlier.residuals, axis=1)
        variances *= residual @ self.covariance @ residual
        return np.where(earlier.placed, self.n * (with_columns @ residual) ** 2 / variances, 0)

    def allowed(self, v: int, earlier: EarlierEquations) -> np.ndarray:
        """Mark the variables (m,) that may be parents of v."""
        banned = self.prior.no_edge[v] | earlier.ancestry @ self.prior.no_path[v]
        return earlier.placed & ~np.asarray(banned)

    def best(self, v: int, earlier: EarlierEquations) -> tuple[Equation, np.ndarray]:
        """Return the equation of v with the least score, and its `dependence` (m,)."""
        allowed = self.allowed(v, earlier)
        # A hidden cause leaves its mark on plain regression: as a parent, or as dependence.
        no_siblings = np.zeros_like(allowed)[None]
        (plain,) = self._fit_each(v, earlier, allowed, no_siblings, _SCREENING_THRESHOLD)
        plain_dependence = self.dependence(plain, earlier, earlier.placed)
        misfit = plain_dependence + self.correlation(plain, earlier)
        suspicion = np.where(misfit > _SCREENING_THRESHOLD, misfit, 0)
        suspicion += np.where(plain.parents, 1 + np.abs(plain.residual), 0)
        as_sibling = np.where(self._may_pair[v], suspicion, 0)
        suspects = np.argsort(-as_sibling)[:_MOST_SIBLINGS]
        suspects = suspects[as_sibling[suspects] > 0]

        subsets = np.zeros((2 ** len(suspects), len(allowed)), bool)
        subsets[:, suspects] = list(itertools.product([False, True], repeat=len(suspects)))
        candidates = allowed & ((suspicion > 0) | earlier.residuals[suspects].any(axis=0))
        fits = self._fit_each(v, earlier, candidates, subsets, self.edge_penalty)

        # Measuring dependence reads all the rows, so it is done only for the fits of least cost,
        # and for those whose siblings would account for the plain regression's dependence.
        by_forecast = np.argsort([fit.cost + plain_dependence @ ~fit.siblings for fit in fits])
        by_cost = np.arange(len(fits))
        least = np.inf
        for b in np.union1d(by_forecast[:_SHORTLIST], by_cost[:_SHORTLIST]):
            equation = fits[b]
            if equation.cost >= least:  # dependence can only add to it
                break
            dependence = self.dependence(equation, earlier, earlier.placed)
            if equation.cost + dependence.sum() < least:
                chosen = equation, dependence
                least = equation.cost + dependence.sum()
        return chosen

    def _fit_each(
        self,
        v: int,
        earlier: EarlierEquations,
        candidates: np.ndarray,
        siblings: np.ndarray,
        penalty: float,
    ) -> list[Equation]:
        """Return an equation of v for each set of ``siblings`` (b, m), in order of cost.

        Its parents are the ``candidates`` (m,) that survive backward elimination at ``penalty``.
        This is a step of Drton, Eichler and Richardson's (2009) conditional fitting: a sibling
        enters by its pseudo-variable, which is uncorrelated with every other earlier residual.
        """
        causes = np.flatnonzero(candidates)
        partners = np.flatnonzero(siblings.any(axis=0))
        k = len(causes)
        identity = np.eye(len(candidates))
        pseudo = np.linalg.solve(earlier.loadings, identity[:, partners]).T  # on the innovations
        # The causes, the pseudo-variables and then v, each as its coefficients on the columns.
        basis = np.vstack([identity[causes], pseudo @ earlier.innovations, identity[v]])
        offered = np.hstack([~siblings[:, causes], siblings[:, partners]])
        optional = np.append(~self.prior.edge[v, causes], np.zeros(len(partners), bool))
        gram = basis @ self.covariance @ basis.T
        used, coefficients, variance = eliminate(gram, offered, optional, penalty / self.n)

        parents = used[:, :k] @ (basis[:k] > 0)
        deviation = np.sqrt(variance)[:, None]
        residuals = identity[v] - coefficients[:, :k] @ basis[:k]
        innovations = (identity[v] - coefficients @ basis[:-1]) / deviation
        loadings = coefficients[:, k:] @ pseudo + identity[v] * deviation
        # Those of its siblings that had none, and v itself if it has any.
        newly_confounded = (siblings & ~earlier.confounded).sum(axis=1) + siblings.any(axis=1)
        costs = self.n * np.log(variance) + self.edge_penalty * used.sum(axis=1)
        costs += _SIBLING_PENALTY * siblings.sum(axis=1) + _CONFOUNDED_PENALTY * newly_confounded
        return [
            Equation(parents[b], siblings[b], residuals[b], innovations[b], loadings[b], costs[b])
            for b in np.argsort(costs)
        ]
