"""The peers for graphs. Those that find a class of graphs get random directions within it."""

import functools
import random
from collections.abc import Callable
from typing import Any

import lingam
import numpy as np
from worker import directed, serve


class UnprunedICALiNGAM(lingam.ICALiNGAM):
    """ICA-LiNGAM with its lasso step removed."""

    def _estimate_adjacency_matrix(self, X: np.ndarray, prior_knowledge: Any = None) -> Any:
        self._adjacency_matrix = np.zeros((X.shape[1],) * 2)
        return self


def flop(X: np.ndarray, restarts: int = 20) -> np.ndarray:
    import flopsearch

    marks = np.asarray(flopsearch.flop(np.ascontiguousarray(X), 2.0, restarts=restarts)).T
    return directed(marks == 1, (marks == 2) | (marks.T == 2))


def andrey_boss(X: np.ndarray) -> np.ndarray:
    import andrey

    marks = andrey.boss(X).structure.to_numpy()  # [i, j] is the mark at i
    return directed(marks == 2, (marks == 1) & (marks.T == 1))


def boss(X: np.ndarray, *score: str) -> np.ndarray:
    from causallearn.search.PermutationBased import BOSS

    marks = BOSS.boss(X, *score, verbose=False).graph
    return directed(marks == 1, (marks == -1) & (marks.T == -1))


def seeded_boss(X: np.ndarray) -> np.ndarray:
    random.seed(0)
    return boss(X)


def fci(X: np.ndarray) -> np.ndarray:
    """Both -> and o-> are arrows, o-o is undirected, and <-> is neither."""
    from causallearn.search.ConstraintBased import FCI

    marks = FCI.fci(X, show_progress=False)[0].graph  # [i, j] is the mark at i
    is_head = marks == 1
    return directed(is_head & ~is_head.T, (marks != 0) & ~is_head & ~is_head.T)


def interpolated(X: np.ndarray) -> np.ndarray:
    """Fill a series' gaps along lines, as a user of a method that refuses them would."""
    steps = np.arange(len(X))
    return np.transpose([np.interp(steps, steps[x == x], x[x == x]) for x in X.T])


def var_lingam(X: np.ndarray) -> np.ndarray:
    """VARLiNGAM with three lags, of which its BIC may keep fewer."""
    found = lingam.VARLiNGAM(lags=3).fit(interpolated(X)).adjacency_matrices_
    return np.pad(found, ((0, 4 - len(found)), (0, 0), (0, 0)))


def pcmci(X: np.ndarray) -> np.ndarray:
    """PCMCI+ with partial correlations, three lags, and its default level of 1%."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    frame = DataFrame(np.nan_to_num(X, nan=1e30), missing_flag=1e30)
    marks = PCMCI(frame, ParCorr()).run_pcmciplus(tau_max=3)["graph"].T
    return directed((marks == "-->").any(axis=0), np.isin(marks[0], ("o-o", "x-x")))


def granger(X: np.ndarray) -> np.ndarray:
    """Each pair's F-test in a VAR with three lags, at 5% over all pairs."""
    from statsmodels.api import OLS, add_constant

    X, m = interpolated(X), X.shape[1]
    past = add_constant(np.hstack([X[3 - lag : -lag] for lag in (1, 2, 3)]), prepend=False)
    fits = [OLS(x, past).fit() for x in X[3:].T]
    p_values = [[fit.f_test(np.eye(3 * m + 1)[j:-1:m]).pvalue for j in range(m)] for fit in fits]
    return np.array(p_values) < 0.05 / (m * (m - 1))


def multi_group(X: np.ndarray) -> np.ndarray:
    """The edges that MultiGroupDirectLiNGAM finds in at least half of the groups."""
    found = lingam.MultiGroupDirectLiNGAM().fit(list(X)).adjacency_matrices_
    return np.mean(np.array(found) != 0, axis=0) >= 0.5


def complete_rows(X: np.ndarray) -> np.ndarray:
    return lingam.DirectLiNGAM().fit(X[~np.isnan(X).any(axis=1)]).adjacency_matrix_


def of_experiments(essential_graph: Callable[..., np.ndarray], X: np.ndarray) -> np.ndarray:
    """Split rows that end with their table's number and its target, or -1, and run a peer."""
    last = X[:, -2:].astype(int)
    tables = [X[last[:, 0] == k, :-2] for k in np.unique(last[:, 0])]
    targets = [[j] * (j >= 0) for _, j in np.unique(last, axis=0).tolist()]
    marks = essential_graph(tables, targets).T != 0
    return directed(marks & ~marks.T, marks & marks.T)


def by_gies(tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
    import gies

    return gies.fit_bic(tables, targets)[0]


def by_gnies(tables: list[np.ndarray], _: list[list[int]]) -> np.ndarray:
    """GnIES is not told the targets, and ranks the candidates for them."""
    import gnies

    return gnies.fit(tables, approach="rank", direction="backward")[1]


def by_ut_igsp(tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
    """UT-IGSP is told the targets, and looks for more. Both of its tests are Gaussian."""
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


def genie3(X: np.ndarray) -> np.ndarray:
    """The importances in a forest of each standardised variable: 100 trees, for GENIE3's 1,000."""
    from sklearn.ensemble import RandomForestRegressor

    m = X.shape[1]
    importances = np.zeros((m, m))
    for i, others in enumerate(~np.eye(m, dtype=bool)):
        forest = RandomForestRegressor(100, max_features="sqrt", random_state=0)
        forest.fit(X[:, others], X[:, i] / (X[:, i].std() or 1))
        importances[i, others] = forest.feature_importances_
    return importances


# name -> a function from a table to its graph
ADAPTED: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "GENIE3": genie3,
    "UT-IGSP": functools.partial(of_experiments, by_ut_igsp),
    "GIES": functools.partial(of_experiments, by_gies),
    "GnIES": functools.partial(of_experiments, by_gnies),
    "FLOP": flop,
    "FLOP, no restarts": functools.partial(flop, restarts=0),
    "BOSS": seeded_boss,
    "Andrey's BOSS": andrey_boss,
    "FCI": fci,
    "BottomUpParceLiNGAM": lambda X: lingam.BottomUpParceLiNGAM().fit(X).adjacency_matrix_,
    "VARLiNGAM": var_lingam,
    "PCMCI+": pcmci,
    "Granger": granger,
    "MultiGroupDirectLiNGAM": multi_group,
    "complete rows": complete_rows,
}


def estimator(name: str) -> Any:
    """Make an estimator of lingam or otlingam, with its default settings."""
    if name.endswith("OTLiNGAM"):
        import otlingam

        return getattr(otlingam, name)()
    kind = UnprunedICALiNGAM if name == "unpruned" else getattr(lingam, name)
    return kind(random_state=0) if "ICA" in kind.__name__ else kind()


def graphs(method: str, tables: np.ndarray) -> dict[str, Any]:
    """Return the ``adjacency`` of each table, and with an `estimator` its ``order`` too."""
    if method in ADAPTED:
        return {"adjacency": list(map(ADAPTED[method], tables))}
    fits = [estimator(method).fit(X) for X in tables]
    orders = [getattr(fit, "causal_order_", []) for fit in fits]
    return {"adjacency": [fit.adjacency_matrix_ for fit in fits], "order": orders}


def multiscale(X: np.ndarray, sizes: np.ndarray, replicates: np.ndarray) -> None:
    """Loop the unpruned estimator over every resample."""
    generator = np.random.default_rng(0)
    for size in np.repeat(sizes, replicates):
        estimator("unpruned").fit(X[generator.integers(len(X), size=size)])


def task(method: str, X: np.ndarray, **extra: np.ndarray) -> Callable[[], Any]:
    """Return the work to time."""
    lingam.ICALiNGAM().fit(np.random.default_rng(0).laplace(size=(100, 3)))  # warms the libraries
    if method == "multiscale":
        return lambda: multiscale(X, **extra)
    if method == "bootstrap":
        return lambda: lingam.DirectLiNGAM().bootstrap(X, int(extra["replicates"]))
    if method == "hsic":
        fitted = lingam.DirectLiNGAM().fit(X)
        return lambda: fitted.get_error_independence_p_values(X)
    return lambda: graphs(method, X)


if __name__ == "__main__":
    serve(task)
