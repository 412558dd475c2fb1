"""Wrong edges on tables that break the model: simulated flaws, and real tables."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas
from jax import Array

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.tables import MIXED_NOISE
from experiments.harness import Run, parser
from jlingam import simulate

METHODS = ("discover", "adapt=False", "DirectLiNGAM", "FLOP", "no edges")
CAUSES = ("outliers", "serial", "heteroscedastic", "nonlinear")

# name -> the options of `flawed_table`
FLAWS: dict[str, dict[str, Any]] = {
    "none": {},
    "heteroscedasticity": {"flaws": [simulate.changing_spread()]},
    "nonlinear effects": {"flaws": [simulate.bent()]},
    "outliers": {"spoil": simulate.stray_cells},
    "rounding": {"spoil": lambda key, X: simulate.rounded(X)},
    "measurement noise": {"spoil": simulate.measurement_noise},
    "log-normal scale": {"spoil": lambda key, X: simulate.log_normal(X)},
    "Gaussian noise": {"noise": simulate.gaussian},
    "yes/no columns": {"flaws": [simulate.yes_no([2, 5, 8])]},
    "serial rows": {"noise": simulate.serial(MIXED_NOISE)},
    "three flaws at once": {
        "flaws": [simulate.changing_spread(), simulate.bent()],
        "spoil": simulate.stray_cells,
    },
}


def flawed_table(
    key: Array,
    noise: Any = MIXED_NOISE,
    flaws: Sequence[Any] = (),
    spoil: Callable[[Array, Array], Array] = lambda key, X: X,
    n: int = 1000,
    m: int = 10,
) -> tuple[Array, Array]:
    """Draw n rows of m variables with expected degree 3, shuffled; and the true effects."""
    keys = jax.random.split(key, 6)
    effects = simulate.uniform_weights(keys[0], simulate.random_dag(keys[1], m, degree=3), 0.3, 1.2)
    scale = jax.random.uniform(keys[2], (m,), minval=0.5, maxval=2)
    model = simulate.model(effects, noise=noise, noise_scale=scale)
    X = spoil(keys[3], simulate.sample(keys[4], model, n, flaws=flaws))
    order = jax.random.permutation(keys[5], m)
    return X[:, order], effects[order][:, order]


def real_tables(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each data set's name, its tables (k, n, m) with shuffled columns, and their graph."""
    for name, table, edges in (
        ("light tunnel", "tunnel/reference.csv", "tunnel/edges.csv"),
        ("tunnel, red shifted", "tunnel/red_strong.csv", "tunnel/edges.csv"),
        ("tunnel, green shifted", "tunnel/green_strong.csv", "tunnel/edges.csv"),
        ("Sachs", "sachs.tsv", "sachs_edges.csv"),
        ("NetSim 2", "netsim/sim2.csv", "netsim/sim2_edges.csv"),
        ("NetSim 6", "netsim/sim6.csv", "netsim/sim6_edges.csv"),
    ):
        frame = pandas.read_csv(folder / table, sep=None, engine="python")
        subjects = frame.pop("subject") if "subject" in frame else np.zeros(len(frame))
        columns = np.random.default_rng(0).permutation(frame.columns)
        tables = np.stack([rows[columns] for _, rows in frame.groupby(subjects)])
        yield name, tables, listed_edges(folder / edges, columns)


def listed_edges(path: Path, columns: np.ndarray) -> np.ndarray:
    """Read a file of causes and effects as a matrix (m, m) of the ``columns``."""
    listed = pandas.read_csv(path)
    counts = pandas.crosstab(listed.effect, listed.cause)
    return counts.reindex(index=columns, columns=columns, fill_value=0).to_numpy()


def estimates(run: Run, method: str, tables: np.ndarray) -> np.ndarray:
    """Give each method the same standardised tables (k, n, m)."""
    unit = (tables - tables.mean(axis=1, keepdims=True)) / tables.std(axis=1, keepdims=True)
    if method == "no edges":
        return np.zeros((len(unit), unit.shape[2], unit.shape[2]))
    if method in ("DirectLiNGAM", "FLOP"):
        return peers.run_peer(run.options.peers, method, unit)["adjacency"]
    return np.array([jl.discover(X, adapt=method == "discover").adjacency for X in unit])


def scores(run: Run, tables: np.ndarray, truths: np.ndarray) -> list[str]:
    """Write each method's mean wrong edges, and its F1 in brackets."""
    truths = np.broadcast_to(truths, (len(tables), *truths.shape[-2:]))
    graphs = [estimates(run, method, tables) for method in METHODS]
    metrics = jax.vmap(jl.graphs.structural_hamming_distance), jax.vmap(jl.graphs.f1_score)
    return [
        "{:.1f} ({:.2f})".format(*(f(graph, truths).mean() for f in metrics)) for graph in graphs
    ]


def named_causes(tables: np.ndarray) -> list[float]:
    """Return the share of tables in which each cause, and any of them, is named."""
    checks = [jl.check_assumptions(X, jl.discover(X)) for X in tables]
    named = np.array([[getattr(check, cause).any() for cause in CAUSES] for check in checks])
    return [*named.mean(axis=0), named.any(axis=1).mean()]


def pairs_right(folder: Path) -> list[float]:
    """Return the weighted share of cause-effect pairs ordered rightly, by both of our methods."""
    weights = pandas.read_csv(folder / "weights.csv")["weight"]
    tables = [pandas.read_csv(path).to_numpy() for path in sorted(folder.glob("pair[0-9]*.csv"))]
    right = [[jl.discover(X, adapt=adapt).order[0] == 0 for X in tables] for adapt in (True, False)]
    return np.average(right, axis=1, weights=weights).tolist()


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--real", type=Path, metavar="FOLDER", help="see `real_tables`")
    run = Run("flawed", arguments.parse_args(argv))
    count, wrong, named = run.size(tiny=2, quick=10, full=60), [], []
    for name, design in run.some(FLAWS):
        tables, truths = run.sweep(
            name.replace("/", " "), functools.partial(flawed_table, **design), count
        )
        wrong.append([name, *scores(run, tables, truths)])
        named.append([name, *named_causes(tables)])
    run.table(f"Wrong edges (F1) over {count} tables", ("flaw", *METHODS), wrong)
    run.table("Tables in which a cause is named", ("flaw", *CAUSES, "any"), named)
    if run.options.real:
        rows = [[name, *scores(run, *data)] for name, *data in real_tables(run.options.real)]
        run.table("Wrong edges (F1) on real tables", ("data", *METHODS), rows)
        run.table("Pairs ordered rightly", METHODS[:2], [pairs_right(run.options.real / "pairs")])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Only a few distinct")  # the plain model is meant to fail
    main()
