"""Tables with hidden causes or loops, simulated and real, and what is known of their graphs."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
from jax import Array

import jlingam as jl
from experiments.benchmarks.contests import Case
from experiments.benchmarks.flawed import flawed_table
from experiments.benchmarks.tables import MIXED_NOISE, dag_effects, listed_edges, shuffled
from jlingam import simulate

PRICE, QUANTITY = 2, 3  # in `market`


def factor(key: Array) -> Case:
    """Draw a table with expected degree 2, and one hidden cause of all its variables."""
    *keys, data_key = jax.random.split(key, 3)
    return _draw(data_key, dag_effects(keys, 10, 0.4, 1.0, degree=2), 1000, children=10)


def dropped(key: Array) -> Case:
    """Draw a table of 13 variables, and drop the three with the most children.

    A path that runs through dropped variables only is then an edge.
    """
    X, effects = flawed_table(key, m=13)
    hidden = np.argsort(-np.count_nonzero(effects, axis=0), stable=True)[:3]
    return jnp.delete(X, hidden, axis=1), jl.graphs.canonical_model(effects, hidden.tolist())[0]


def loops(key: Array, n: int = 1000, count: int = 2, children: int = 0) -> Case:
    """Draw a table with expected degree 2.5, and ``count`` more edges that each close a cycle."""
    *keys, loop_key, data_key = jax.random.split(key, 4)
    effects = dag_effects(keys, 10, 0.3, 0.8, degree=2.5)
    return _draw(data_key, simulate.add_loops(loop_key, effects, count), n, children)


def market(key: Array) -> Case:
    """Draw 500 rows of income, cost, price, quantity and revenue. The slope of demand is -0.8."""
    effects = np.zeros((5, 5))
    effects[QUANTITY, [PRICE, 0]] = -0.8, 0.7
    effects[PRICE, [QUANTITY, 1]] = 0.4, 0.7
    effects[4, QUANTITY] = 0.6
    return simulate.sample(key, effects, 500), jnp.asarray(effects)


def _draw(key: Array, effects: Array, n: int, children: int) -> Case:
    """Shuffle and sample a model with mixed noise, and a hidden cause of so many ``children``."""
    keys = jax.random.split(key, 4)
    is_child = jax.random.permutation(keys[0], len(effects)) < children
    loadings = simulate.uniform_weights(keys[1], is_child[:, None], 0.5, 1.2)
    model = simulate.shuffle(keys[2], simulate.model(effects, noise=MIXED_NOISE, loadings=loadings))
    return simulate.sample(keys[3], model, n), model.adjacency


DESIGNS: dict[str, Callable[[Array], Case]] = {
    "factor": factor,
    "dropped": dropped,
    "clean": flawed_table,
    "loops": loops,
    "loops, 2000 rows": functools.partial(loops, n=2000),
    "no loops, 2000 rows": functools.partial(loops, n=2000, count=0),
    "loops and a hidden cause": functools.partial(loops, children=5),
    "market": market,
}


def feedback_networks(folder: Path) -> Iterator[tuple[str, Case]]:
    """Yield each simulated fMRI network's name, and its table with shuffled columns and edges."""
    for edges in sorted(folder.glob("*_edges.csv")):
        name = edges.name.removesuffix("_edges.csv")
        frame = pandas.read_csv(folder / f"{name}.csv")
        columns = shuffled(frame.columns)
        yield name, (frame[columns].to_numpy(), listed_edges(edges, columns))


def tiered_tables(folder: Path) -> Iterator[tuple[str, tuple[Any, Any, np.ndarray]]]:
    """Yield each table's name; and its frame, its columns of codes, and the tiers (m,), 0 to 2."""
    for row in pandas.read_csv(folder / "tiers.csv").fillna("").to_dict("records"):
        frame = pandas.read_csv(folder / f"{row['table']}.csv")
        is_first, is_last = (frame.columns.isin(row[tier].split()) for tier in ("first", "last"))
        yield row["table"], (frame, row["coded_categories"].split() or None, 1 - is_first + is_last)
