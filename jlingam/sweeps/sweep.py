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

    def progress_of(cell: Cell) -> Progress:
        if checkpoint is None:
            return progress_so_far(None, count)
        store = functools.partial(Checkpoint, checkpoint, cell.labels, key, count, settings)
        return progress_so_far(store, count)

    names: dict[str, None] = {}

    def noting_names(trial: Callable[[Array], object], key: Array) -> object:
        result = trial(key)
        if isinstance(result, Mapping):
            names.update(dict.fromkeys(map(str, result)))
        return result

    so_far = list(map(progress_of, cells))
    saved = sum(int(each.is_saved.sum()) for each in so_far)
    results = []
    is_shown = jax.process_index() == 0 and progress
    with progress_bar(count * len(cells), "trials", is_shown, saved) as bar:
        for cell, start in zip(cells, so_far, strict=True):
            with _naming(cell):
                in_cell = functools.partial(noting_names, functools.partial(trial, **cell.values))
                results.append(run_trials(key, in_cell, start, batch_size, bar.update))
    if grid is None:
        return results[0]
    return Study(tuple(results), np.asarray(count, np.int32), labels, tuple(names))


@contextlib.contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    """Add the ``cell`` to any error of the block."""
    try:
        yield
    except Exception as error:
        if cell.labels:
            error.add_note(f"In the cell {cell}.")
        raise
