"""Runs in the peers' own environment: ``python peer_worker.py METHOD IN.npz OUT.npz``."""

import contextlib
import random
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import lingam
import numpy as np


class UnprunedICALiNGAM(lingam.ICALiNGAM):
    """ICA-LiNGAM with its lasso step removed."""

    def _estimate_adjacency_matrix(self, X: np.ndarray, prior_knowledge: Any = None) -> Any:
        self._adjacency_matrix = np.zeros((X.shape[1],) * 2)
        return self


class Flop:
    """FLOP finds a class of graphs. Its undirected edges get random directions."""

    restarts = 20

    def fit(self, X: np.ndarray) -> "Flop":
        import flopsearch

        marks = np.asarray(flopsearch.flop(np.ascontiguousarray(X), 2.0, restarts=self.restarts)).T
        self.adjacency_matrix_ = (marks == 1) | at_random((marks == 2) | (marks.T == 2))
        return self


class FlopOnce(Flop):
    """FLOP at its quickest."""

    restarts = 0


class AndreyBoss:
    """BOSS, from andrey-core, likewise."""

    def fit(self, X: np.ndarray) -> "AndreyBoss":
        import andrey

        marks = andrey.boss(X).structure.to_numpy()  # [i, j] is the mark at i
        self.adjacency_matrix_ = (marks == 2) | at_random((marks == 1) & (marks.T == 1))
        return self


class Boss:
    """BOSS, from causal-learn, likewise."""

    def fit(self, X: np.ndarray) -> "Boss":
        from causallearn.search.PermutationBased.BOSS import boss

        random.seed(0)
        marks = boss(X, verbose=False).graph
        self.adjacency_matrix_ = (marks == 1) | at_random((marks == -1) & (marks.T == -1))
        return self


class Fci:
    """FCI, from causal-learn. Both -> and o-> are arrows, o-o is undirected, and <-> is neither."""

    def fit(self, X: np.ndarray) -> "Fci":
        from causallearn.search.ConstraintBased.FCI import fci

        with contextlib.redirect_stdout(None):  # it prints the edges
            marks = fci(X, show_progress=False)[0].graph  # [i, j] is the mark at i
        is_head = marks == 1
        undirected = (marks != 0) & ~is_head & ~is_head.T
        self.adjacency_matrix_ = is_head & ~is_head.T | at_random(undirected)
        return self


class Parce:
    """BottomUpParceLiNGAM, without its order, in which variables may share a place."""

    def fit(self, X: np.ndarray) -> "Parce":
        self.adjacency_matrix_ = lingam.BottomUpParceLiNGAM().fit(X).adjacency_matrix_
        return self


def at_random(undirected: np.ndarray) -> np.ndarray:
    """Direct each of the ``undirected`` edges (m, m) by a coin."""
    coins = np.triu(np.random.default_rng(0).random(undirected.shape) < 0.5, 1)
    return undirected & (coins | np.tril(~coins.T, -1))


class Series:
    """VARLiNGAM with three lags, of which its BIC may keep fewer."""

    def fit(self, X: np.ndarray) -> "Series":
        found = lingam.VARLiNGAM(lags=3).fit(interpolated(X)).adjacency_matrices_
        self.adjacency_matrix_ = np.pad(found, ((0, 4 - len(found)), (0, 0), (0, 0)))
        return self


def interpolated(X: np.ndarray) -> np.ndarray:
    """Fill a series' gaps along lines, as a user of a method that refuses them would."""
    steps = np.arange(len(X))
    return np.transpose([np.interp(steps, steps[x == x], x[x == x]) for x in X.T])


class Pcmci:
    """PCMCI+ with partial correlations, three lags, and its default level of 1%."""

    def fit(self, X: np.ndarray) -> "Pcmci":
        from tigramite.data_processing import DataFrame
        from tigramite.independence_tests.parcorr import ParCorr
        from tigramite.pcmci import PCMCI

        frame = DataFrame(np.nan_to_num(X, nan=1e30), missing_flag=1e30)
        marks = PCMCI(frame, ParCorr()).run_pcmciplus(tau_max=3)["graph"].T
        undirected = np.isin(marks[0], ("o-o", "x-x"))
        self.adjacency_matrix_ = (marks == "-->").any(axis=0) | at_random(undirected)
        return self


class Granger:
    """Each pair's F-test in a VAR with three lags, at 5% over all pairs."""

    def fit(self, X: np.ndarray) -> "Granger":
        from statsmodels.api import OLS, add_constant

        X, m = interpolated(X), X.shape[1]
        past = add_constant(np.hstack([X[3 - lag : -lag] for lag in (1, 2, 3)]), prepend=False)
        fits = [OLS(x, past).fit() for x in X[3:].T]
        p_values = [
            [fit.f_test(np.eye(3 * m + 1)[j:-1:m]).pvalue for j in range(m)] for fit in fits
        ]
        self.adjacency_matrix_ = np.array(p_values) < 0.05 / (m * (m - 1))
        return self


class Groups:
    """The edges that MultiGroupDirectLiNGAM finds in at least half of the groups."""

    def fit(self, X: np.ndarray) -> "Groups":
        found = lingam.MultiGroupDirectLiNGAM().fit(list(X)).adjacency_matrices_
        self.adjacency_matrix_ = np.mean(np.array(found) != 0, axis=0) >= 0.5
        return self


class CompleteRows(lingam.DirectLiNGAM):
    """DirectLiNGAM on the rows that have no gap."""

    def fit(self, X: np.ndarray) -> Any:
        return super().fit(X[~np.isnan(X).any(axis=1)])


class Gies:
    """GIES, whose rows end with their table's number and its target, or -1."""

    def fit(self, X: np.ndarray) -> "Gies":
        last = X[:, -2:].astype(int)
        tables = [X[last[:, 0] == k, :-2] for k in np.unique(last[:, 0])]
        targets = [[j] * (j >= 0) for _, j in np.unique(last, axis=0).tolist()]
        marks = self.essential_graph(tables, targets).T != 0
        self.adjacency_matrix_ = marks & ~marks.T | at_random(marks & marks.T)
        return self

    def essential_graph(self, tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
        import gies

        return gies.fit_bic(tables, targets)[0]


class Gnies(Gies):
    """GnIES, which is not told the targets, and ranks the candidates for them."""

    def essential_graph(self, tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
        import gnies

        return gnies.fit(tables, approach="rank", direction="backward")[1]


class UtIgsp(Gies):
    """UT-IGSP, which is told the targets and looks for more. Both of its tests are Gaussian."""

    def essential_graph(self, tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
        import causaldag as cd

        random.seed(0)
        (control, *others), m = tables, tables[0].shape[1]
        independence = cd.MemoizedCI_Tester(
            cd.partial_correlation_test, cd.partial_correlation_suffstat(control), alpha=1e-3
        )
        invariance = cd.MemoizedInvarianceTester(
            cd.gauss_invariance_test, cd.gauss_invariance_suffstat(control, others), alpha=1e-3
        )
        settings = [{"known_interventions": own} for own in targets[1:]]
        dag, _ = cd.unknown_target_igsp(settings, set(range(m)), independence, invariance)
        return dag.to_amat(list(range(m)))[0]


class Genie3:
    """GENIE3's method: the importances in a random forest of each standardised variable.

    It has 100 trees in place of the authors' 1,000.
    """

    def fit(self, X: np.ndarray) -> "Genie3":
        from sklearn.ensemble import RandomForestRegressor

        m = X.shape[1]
        self.adjacency_matrix_ = np.zeros((m, m))
        for i, others in enumerate(~np.eye(m, dtype=bool)):
            forest = RandomForestRegressor(100, max_features="sqrt", random_state=0)
            forest.fit(X[:, others], X[:, i] / (X[:, i].std() or 1))
            self.adjacency_matrix_[i, others] = forest.feature_importances_
        return self


ADAPTED = {
    "GENIE3": Genie3,
    "UT-IGSP": UtIgsp,
    "GIES": Gies,
    "GnIES": Gnies,
    "FLOP": Flop,
    "FLOP, no restarts": FlopOnce,
    "BOSS": Boss,
    "Andrey's BOSS": AndreyBoss,
    "FCI": Fci,
    "BottomUpParceLiNGAM": Parce,
    "VARLiNGAM": Series,
    "PCMCI+": Pcmci,
    "Granger": Granger,
    "MultiGroupDirectLiNGAM": Groups,
    "complete rows": CompleteRows,
}


def estimator(name: str) -> Any:
    """Make a peer's estimator, with its default settings."""
    if name in ADAPTED:
        return ADAPTED[name]()
    if name.endswith("OTLiNGAM"):
        import otlingam

        return getattr(otlingam, name)()
    kind = UnprunedICALiNGAM if name == "unpruned" else getattr(lingam, name)
    return kind(random_state=0) if "ICA" in kind.__name__ else kind()


def multiscale(X: np.ndarray, sizes: np.ndarray, replicates: np.ndarray) -> None:
    """Loop the unpruned estimator over every resample."""
    generator = np.random.default_rng(0)
    for size in np.repeat(sizes, replicates):
        estimator("unpruned").fit(X[generator.integers(len(X), size=size)])


def task(method: str, X: np.ndarray, **extra: np.ndarray) -> Callable[[], Any]:
    """Return the work to time."""
    if method == "multiscale":
        return lambda: multiscale(X, **extra)
    if method == "bootstrap":
        return lambda: lingam.DirectLiNGAM().bootstrap(X, int(extra["replicates"]))
    if method == "hsic":
        fitted = lingam.DirectLiNGAM().fit(X)
        return lambda: fitted.get_error_independence_p_values(X)
    return lambda: [estimator(method).fit(table) for table in X]


def main(method: str, source: str, target: str) -> None:
    warnings.simplefilter("ignore")
    lingam.ICALiNGAM().fit(np.random.default_rng(0).laplace(size=(100, 3)))  # warms the libraries
    work = task(method, **np.load(source))
    started, cpu_started = time.perf_counter(), time.process_time()
    fits = work()
    found: dict[str, Any] = {"seconds": time.perf_counter() - started}
    found["cpu_seconds"] = time.process_time() - cpu_started
    if isinstance(fits, list):
        found["adjacency"] = np.array([fit.adjacency_matrix_ for fit in fits])
        found["order"] = np.array([getattr(fit, "causal_order_", []) for fit in fits])
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
