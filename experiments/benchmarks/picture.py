"""Draw the README's plot from the tables of docs/benchmarks.md, where each figure stands once."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[2] / "docs"
OURS, THEIRS = "#b2182b", ("#555555", "#aaaaaa")


def table_under(heading: str) -> dict[str, dict[str, str]]:
    """Read the first table after a ``heading``, by row and then by column."""
    section = (DOCS / "benchmarks.md").read_text("utf-8").split(f"# {heading}\n")[1]
    lines = section[section.index("\n|") :].split("\n\n")[0].replace("`", "").strip().splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def bars(ax: Any, title: str, names: list[str], series: dict[str, list[float]]) -> None:
    """Draw a group of bars for each of the ``names``, with ours first."""
    height = 0.8 / len(series)
    for k, (colour, (label, values)) in enumerate(
        zip((OURS, *THEIRS), series.items(), strict=False)
    ):
        places = np.arange(len(names)) + (k + 0.5) * height - 0.4
        ax.bar_label(ax.barh(places, values, height, color=colour, label=label), padding=2, size=8)
    ax.set_yticks(range(len(names)), names, fontsize=9)
    ax.set_title(title, fontsize=10)
    ax.set(xticks=[], ylim=(len(names) - 0.5, -0.5), xmargin=0.15)
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def picture() -> Figure:
    """Show wrong edges without and with flaws, and the speed-ups."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    flawed, speeds = table_under("Tables that break the model"), table_under("Speed")
    flaws = ["none", "heteroscedasticity", "nonlinear effects", "outliers", "Gaussian noise"]
    methods = {"discover": "jlingam", "DirectLiNGAM": "lingam (DirectLiNGAM)", "FLOP": "FLOP"}
    wrong = {
        own: [float(flawed[flaw][column]) for flaw in flaws] for column, own in methods.items()
    }
    bars(left, "Wrong edges in simulated tables of 1000 x 10", ["no flaw", *flaws[1:]], wrong)
    left.legend(frameon=False, fontsize=9, loc="upper right")
    jobs = sorted(speeds, key=lambda job: -float(speeds[job]["Speed-up"]))
    ratios = [float(speeds[job]["Speed-up"]) for job in jobs]
    bars(right, "Times as fast as lingam, once compiled", jobs, {"jlingam": ratios})
    return figure


if __name__ == "__main__":
    picture().savefig(DOCS / "images/benchmarks.png", dpi=130)
