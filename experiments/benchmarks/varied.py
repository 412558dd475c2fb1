"""Wrong edges on tables of random character, and the direction between two such columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandas import DataFrame

from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import OURS, by_method, contest, means, measure
from experiments.benchmarks.scoring import Row, edge_errors
from experiments.benchmarks.varied_tables import TUNED, UNTUNED, varied_table
from experiments.harness import Run

METHODS = ("discover", "adapt=False", "FLOP", "BOSS", "DirectLiNGAM")


def cases(run: Run, family: str, count: int, widths: Sequence[int]) -> list[Any]:
    """Draw tables of a ``family``, each as wide as one of ``widths``."""
    generators = run.generators(count, family)
    return [varied_table(rng, family, int(rng.choice(widths))) for rng in generators]


def ordered_rightly(case: tuple[np.ndarray, np.ndarray]) -> Row:
    """Tell whether the cause comes first in a table of two columns."""
    X, edges = case
    names = {"discover": "% of pairs", "adapt=False": "% of pairs, adapt=False"}
    return {name: edges[*np.asarray(OURS[way](X).order)[::-1]] for way, name in names.items()}


def part(run: Run, families: Sequence[str], count: int) -> DataFrame:
    """Make a row for each of the ``families``, and one for their mean."""

    def score(graph: Any, case: tuple[Any, Any, str]) -> Row:
        return edge_errors(graph, case) | {"design": case[2]}

    widths = run.size(tiny=[5], quick=[10], full=[5, 10, 15])
    # They run as one design, so that a peer starts once for each shape.
    drawn = [(*case, family) for family in families for case in cases(run, family, count, widths)]
    wrong = by_method(contest(run, {"all": drawn}, METHODS, score=score), "wrong")
    pairs = {family: cases(run, family, 4 * count, [2]) for family in families}
    table = wrong.join(100 * means(measure(pairs, ordered_rightly)))
    table.loc["mean"] = table.mean(numeric_only=True)
    return table


def compare(run: Run) -> None:
    count, some = run.size(tiny=2, quick=8, full=30), run.size(tiny=1, quick=None, full=None)
    run.frame("Families that discover was tuned on", part(run, TUNED[:some], count))
    run.frame("Families that it was not", part(run, UNTUNED[:some], 2 * count))


main = Command("varied", __doc__, [compare])

if __name__ == "__main__":
    main()
