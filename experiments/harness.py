"""What every experiment shares: its command line, and where its numbers and figures go."""

import argparse
import functools
import json
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas
from matplotlib.figure import Figure

import jlingam as jl

Value = TypeVar("Value")

# ICA-LiNGAM with the papers' own steps 2 and 5, on standardised columns.
algorithm_a = functools.partial(jl.ica_lingam, order=jl.graphs.best_order)

# A design's label seeds its tables. These keep the seeds of the published figures.
_SEEDS = {
    "heteroscedasticity": "changing spread",
    "nonlinear effects": "bent effects",
    "nonlinear sum": "bent sum",
    "outliers": "stray cells",
    "three flaws at once": "spread, bends and strays",
}


def seed_of(label: str) -> bytes:
    """Return what seeds the design with this ``label``."""
    return _SEEDS.get(label, label).encode()


class Run:
    """One run of an experiment, at the size that the command line chose."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.options = options
        self.folder = Path(options.output) / f"{name}-{options.size}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._numbers: dict[str, Any] = {}
        self._started = time.perf_counter()

    def size(self, *, tiny: Value, quick: Value, full: Value) -> Value:
        """Pick a setting for this run's size."""
        return {"tiny": tiny, "quick": quick, "full": full}[self.options.size]

    def some(self, settings: Mapping[str, Value]) -> list[tuple[str, Value]]:
        """List named ``settings``; a tiny run takes only the first."""
        return list(settings.items())[: self.size(tiny=1, quick=None, full=None)]

    def key(self, label: str = "") -> jax.Array:
        """Return the key of the design with this ``label``."""
        key = jax.random.key(self.options.seed)
        for byte in seed_of(label):
            key = jax.random.fold_in(key, byte)
        return key

    def keys(self, count: int) -> jax.Array:
        """Return the keys of the trials of a study with no ``seed``."""
        return jax.random.split(self.key(), count)

    def generators(self, count: int, label: str = "") -> list[np.random.Generator]:
        """Return a generator for each table of a design that NumPy draws."""
        return [
            np.random.default_rng([self.options.seed, k, *seed_of(label)]) for k in range(count)
        ]

    def study(
        self,
        trial: Callable[..., Any],
        count: int,
        grid: Mapping[str, Sequence[Any] | Mapping[Any, Any]],
        *,
        seed: str = "",
        **options: Any,
    ) -> jl.Study:
        """Sweep a ``grid``, with a checkpoint at full size, and return a study of NumPy arrays.

        ``seed`` labels the draws, and may name settings, as "{law}-{rows}" does. Cells that differ
        in those are independent, as a figure that pools them needs. The others are paired.
        """
        named = {k: v if isinstance(v, Mapping) else {x: x for x in v} for k, v in grid.items()}
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key(), np.arange(count))

        def reseeded(key: jax.Array, **labels: Any) -> Any:
            with jax.ensure_compile_time_eval():
                design = self.key(seed.format(**labels))
            values = {name: named[name][label] for name, label in labels.items()}
            return trial(jax.random.fold_in(design, (keys == key).argmax()), **values)

        name = getattr(trial, "func", trial).__name__
        checkpoint = self.folder / "checkpoints" / name if self.options.size == "full" else None
        labels = {name: list(values) for name, values in named.items()}
        options.setdefault("checkpoint", checkpoint)
        return jax.device_get(jl.sweep(self.key(), reseeded, count, grid=labels, **options))

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Print a Markdown table, and add it to ``numbers.json``."""
        plain = [[np.asarray(cell).item() for cell in row] for row in rows]
        print(f"\n{title}\n")
        for row in (header, ["---"] * len(header), *plain):
            print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")
        self._numbers[title] = [dict(zip(header, row, strict=True)) for row in plain]
        (self.folder / "numbers.json").write_text(json.dumps(self._numbers, indent=1))

    def frame(self, title: str, frame: pandas.DataFrame) -> None:
        """As `table`, for a frame whose index is its first columns."""
        flat = frame.reset_index()
        self.table(title, list(map(str, flat.columns)), list(flat.itertuples(index=False)))

    def save(self, figure: Figure, name: str) -> None:
        """Write a figure beside the numbers."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        print(f"\nWrote {self.folder / name}.png after {time.perf_counter() - self._started:.0f} s")


def parser(description: str | None) -> argparse.ArgumentParser:
    """Make the command line that all experiments accept."""
    arguments = argparse.ArgumentParser(description=description)
    for size, purpose in (("full", "the paper's size"), ("tiny", "a size for tests")):
        arguments.add_argument(
            f"--{size}", dest="size", action="store_const", const=size, help=f"run at {purpose}"
        )
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--output", default="results", help="folder for numbers and figures")
    arguments.set_defaults(size="quick")
    return arguments


def panels(rows: int, columns: int, *, size: float = 3.6) -> tuple[Figure, np.ndarray]:
    """Make a figure with a grid (rows, columns) of axes."""
    figure = Figure(figsize=(size * columns, size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)
