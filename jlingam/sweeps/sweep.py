"""One trial, many keys, and perhaps a grid of settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TypedDict, TypeVar, Unpack, overload

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_count, check_function
from jlingam.base.files import PathLike
from jlingam.runtime.cluster import cluster_if_free
from jlingam.runtime.threads import progress_bar
from jlingam.sweeps.checkpoint import Checkpoint
from jlingam.sweeps.grid import Cell, Grid, read_grid
from jlingam.sweeps.study import Study
from jlingam.sweeps.trials import Progress, progress_so_far, run_trials

Output = TypeVar("Output")

_MOST_TRIALS = 10**8


class _Options(TypedDict, total=False):
    batch_size: int | None
    checkpoint: PathLike | None
    settings: Mapping[str, object] | None
    progress: bool | None


@overload
def sweep(
    key: Array, trial: Callable[[Array], Output], count: int, **options: Unpack[_Options]
) -> Output: ...
@overload
def sweep(
    key: Array, trial: Callable[..., object], count: int, *, grid: Grid, **options: Unpack[_Options]
) -> Study: ...
@cluster_if_free()  # so the resamples of a trial stay in its process
def sweep(
    key: Array,
    trial: Callable[..., object],
    count: int,
    *,
    grid: Grid | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    settings: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> object:
    """Run ``trial(jax.random.fold_in(key, k))`` for k below ``count``, and stack the results.

    With a ``grid`` it runs ``trial(key, **one value of each setting)`` in every cell, and returns a
    `Study`. All cells get the same keys, so comparisons between them are paired.

    A trial that JAX can trace is compiled and vectorised; any other runs in Python, as does one
    that draws from NumPy. Batches are spread over all cores and devices, and over the
    processes of ``jax.distributed``.

    Args:
        key: seeds the trials.
        trial: a function from a key to a pytree of arrays, usually a dict.
        count: how many trials to run, in each cell.
        grid: for each setting a list of values, or a dict of named ones. A value may change
            shapes, or be a function.
        batch_size: how many trials run, and are saved, together. The default bounds the memory.
        checkpoint: a folder for finished batches. The same call then resumes from it. It runs a
            stored trial again, and refuses the folder if that gives another result.
        settings: whatever else defines the run; a checkpoint with other settings is refused.
        progress: show a progress bar; by default, only on a terminal.

    Example:
        >>> def trial(key, rows, law):
        ...     return {"mean": law(key, (rows,)).mean()}
        >>> grid = {"rows": [10, 100, 1000], "law": [jax.random.normal, jax.random.uniform]}
        >>> sweep(jax.random.key(0), trial, 9, grid=grid)["mean"].shape
        (3, 2, 9)
    """
    key = as_key(key)
    check_function("trial", trial, "lambda key: jax.random.normal(key)")
    labels, cells = ((), [Cell({}, {})]) if grid is None else read_grid(grid, trial)
    check_count("count", count, most=_MOST_TRIALS // len(cells))
    if batch_size is not None:
        check_count("batch_size", batch_size)

    if checkpoint is None:
        so_far = [Progress(None, np.zeros(count, bool))] * len(cells)
    else:
        so_far = progress_so_far(
            lambda: [Checkpoint(checkpoint, cell, key, count, settings) for cell in cells], count
        )
    saved = [int(start.is_saved.sum()) for start in so_far]
    trials = [_CellTrial(functools.partial(trial, **cell.values)) for cell in cells]
    results: list[object] = [None] * len(cells)
    is_shown = jax.process_index() == 0 and progress
    with progress_bar(count * len(cells), "trials", is_shown, sum(saved)) as bar:
        # The stored cells go first, so that another trial is refused before it saves anything.
        for k in sorted(range(len(cells)), key=lambda k: -saved[k]):
            with _naming(cells[k]):
                results[k] = run_trials(key, trials[k], so_far[k], batch_size, bar.update)
    if grid is None:
        return results[0]
    names = dict.fromkeys(name for each in trials for name in each.names)
    return Study(tuple(results), np.asarray(count, np.int32), labels, tuple(names))


class _CellTrial:
    """A trial with its settings. It notes the order of its results' names, which JAX would sort."""

    def __init__(self, trial: Callable[[Array], object]) -> None:
        self._trial = trial
        self.names: list[str] = []

    def __call__(self, key: Array) -> object:
        result = self._trial(key)
        names = result if isinstance(result, Mapping) else getattr(result, "_fields", ())
        self.names = list(map(str, names))
        return result


@contextlib.contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    """Add the ``cell`` to any error of the block."""
    try:
        yield
    except Exception as error:
        if cell.labels:
            error.add_note(f"In the cell {cell}.")
        raise
