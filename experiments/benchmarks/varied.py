"""Wrong edges on tables of random character, and the direction between two such columns."""

import warnings
from collections.abc import Sequence

import numpy as np

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.varied_tables import TUNED, UNTUNED, varied_table
from experiments.harness import Run, parser, seed_of

PEERS = ("FLOP", "BOSS", "DirectLiNGAM")
METHODS = ("discover", "adapt=False", *PEERS)

Case = tuple[np.ndarray, np.ndarray]  # a table (n, m), and its edges (m, m)


def cases(seed: int, family: str, count: int, widths: Sequence[int]) -> list[Case]:
    """Draw tables of a ``family``, each as wide as one of ``widths``."""
    generators = [np.random.default_rng([seed, k, *seed_of(family)]) for k in range(count)]
    return [varied_table(rng, family, int(rng.choice(widths))) for rng in generators]


def wrong_edges(graphs: Sequence[np.ndarray], drawn: Sequence[Case]) -> float:
    """Return the mean structural Hamming distance. A true cycle of two counts as one pair."""
    differences = [(graph != 0) != edges for graph, (_, edges) in zip(graphs, drawn, strict=True)]
    return float(np.mean([np.triu(differs | differs.T).sum() for differs in differences]))


def ordered_rightly(drawn: Sequence[Case], adapt: bool = True) -> float:
    """Return the share, in %, of two-column tables in which the cause comes first."""
    orders = [np.asarray(jl.discover(X, adapt=adapt).order) for X, _ in drawn]
    return 100 * np.mean([case[1][*order[::-1]] for order, case in zip(orders, drawn, strict=True)])


def estimates(run: Run, method: str, drawn: Sequence[Case]) -> list[np.ndarray]:
    """Give each table's graph. A peer takes the tables of one shape together."""
    tables = [X for X, _ in drawn]
    if method not in PEERS:
        return [np.asarray(jl.discover(X, adapt=method == "discover").adjacency) for X in tables]
    graphs: dict[int, np.ndarray] = {}
    for shape in {X.shape for X in tables}:
        alike = [k for k, X in enumerate(tables) if X.shape == shape]
        found = peers.run_peer(run.options.peers, method, [tables[k] for k in alike])
        graphs |= zip(alike, found["adjacency"], strict=True)
    return [graphs[k] for k in range(len(tables))]


def part(run: Run, families: Sequence[str], count: int) -> list[list[object]]:
    """Make a row for each of the ``families``, and one for their mean."""
    widths, seed = run.size(tiny=[5], quick=[10], full=[5, 10, 15]), run.options.seed
    drawn = [case for family in families for case in cases(seed, family, count, widths)]
    graphs = [estimates(run, method, drawn) for method in METHODS]
    figures = []
    for start, family in zip(range(0, len(drawn), count), families, strict=True):
        own, pairs = slice(start, start + count), cases(seed, family, 4 * count, [2])
        wrong = [wrong_edges(found[own], drawn[own]) for found in graphs]
        figures.append([*wrong, ordered_rightly(pairs), ordered_rightly(pairs, adapt=False)])
    named = zip((*families, "mean"), [*figures, np.mean(figures, axis=0)], strict=True)
    return [[name, *row] for name, row in named]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    run = Run("varied", arguments.parse_args(argv))
    header = ("family", *METHODS, "% of pairs", "% of pairs, adapt=False")
    count, some = run.size(tiny=2, quick=8, full=30), run.size(tiny=1, quick=None, full=None)
    run.table("Families that discover was tuned on", header, part(run, TUNED[:some], count))
    run.table("Families that it was not", header, part(run, UNTUNED[:some], 2 * count))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Only a few distinct")  # the plain model is meant to fail
    main()
