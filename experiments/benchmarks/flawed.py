"""Wrong edges on tables that break the model: simulated flaws, and real tables."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas
from jax import Array
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import OURS, Case, by_method, contest, means, measure, swept
from experiments.benchmarks.scoring import Row, wrong_and_f1
from experiments.benchmarks.tables import MIXED_NOISE, listed_edges, shuffled, standardized
from experiments.harness import Run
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
) -> Case:
    """Draw n rows of m variables with expected degree 3, shuffled; and the true effects."""
    keys = jax.random.split(key, 6)
    effects = simulate.uniform_weights(keys[0], simulate.random_dag(keys[1], m, degree=3), 0.3, 1.2)
    scale = jax.random.uniform(keys[2], (m,), minval=0.5, maxval=2)
    model = simulate.model(effects, noise=noise, noise_scale=scale)
    X = spoil(keys[3], simulate.sample(keys[4], model, n, flaws=flaws))
    order = jax.random.permutation(keys[5], m)
    return X[:, order], effects[order][:, order]


def real_tables(folder: Path) -> dict[str, list[Case]]:
    """Read each data set's tables, one for each subject, with shuffled columns."""
    sets = {}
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
        columns = shuffled(frame.columns)
        truth = listed_edges(folder / edges, columns)
        sets[name] = [(rows[columns].to_numpy(), truth) for _, rows in frame.groupby(subjects)]
    return sets


def errors(run: Run, designs: dict[str, list[Case]]) -> DataFrame:
    """Give each method the same standardised tables."""
    unit = {name: [(standardized(X), truth) for X, truth in own] for name, own in designs.items()}
    return by_method(contest(run, unit, METHODS), functools.partial(wrong_and_f1, digits=1))


def named_causes(case: Case) -> Row:
    """Tell whether each cause, and any of them, is named."""
    check = jl.check_assumptions(case[0], jl.discover(case[0]))
    named = {cause: getattr(check, cause).any() for cause in CAUSES}
    return named | {"any": any(named.values())}


def simulated(run: Run) -> None:
    count = run.size(tiny=2, quick=10, full=60)
    designs = swept(run, flawed_table, count, run.some(FLAWS))
    run.frame(f"Wrong edges (F1) over {count} tables", errors(run, designs))
    run.frame("Tables in which a cause is named", means(measure(designs, named_causes)))


def real(run: Run) -> None:
    run.frame("Wrong edges (F1) on real tables", errors(run, real_tables(run.options.real)))
    folder = run.options.real / "pairs"
    weights = pandas.read_csv(folder / "weights.csv")["weight"]
    pairs = [pandas.read_csv(path).to_numpy() for path in sorted(folder.glob("pair[0-9]*.csv"))]
    right = [[OURS[method](X).order[0] == 0 for X in pairs] for method in METHODS[:2]]
    shares = np.average(right, axis=1, weights=weights).tolist()
    run.table("Pairs ordered rightly", METHODS[:2], [shares])


main = Command("flawed", __doc__, [simulated], [real])

if __name__ == "__main__":
    main()
