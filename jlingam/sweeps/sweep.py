"""One trial, many keys."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_count, check_function
from jlingam.base.files import PathLike
from jlingam.base.status import is_traced
from jlingam.runtime import batches
from jlingam.runtime.batches import Batch, CompiledJob, Leaves, PlainJob, describe
from jlingam.runtime.cluster import failing_together, gathered
from jlingam.runtime.compiling import is_staging
from jlingam.runtime.recording import UnkeyedDraws
from jlingam.runtime.threads import progress_bar, worker_count
from jlingam.sweeps.checkpoint import Checkpoint

Trial = Callable[[Array], Any]
Finished = Iterator[tuple[np.ndarray, Leaves]]  # each batch's trial numbers and results


def sweep(
    key: Array,
    trial: Trial,
    count: int,
    *,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run ``trial(jax.random.fold_in(key, k))`` for k below ``count``, and stack the results.

    A trial that JAX can trace is compiled and vectorised; any other runs in Python, as does one
    that draws from NumPy. Batches are spread over all cores and devices, and over the
    processes of ``jax.distributed``.

    Args:
        key: seeds the trials.
        trial: a function from a key to a pytree of arrays.
        count: how many trials to run.
        batch_size: how many trials run, and are saved, together. The default bounds the memory.
        checkpoint: a folder for finished batches. The same call then resumes from it.
        settings: whatever else defines the run; a checkpoint with other settings is refused.
        progress: show a progress bar; by default, only on a terminal.

    Example:
        >>> def draws(scale):
        ...     return sweep(jax.random.key(0), lambda key: scale * jax.random.normal(key), 9)
        >>> jax.vmap(draws)(jax.numpy.array([1.0, 2.0])).shape
        (2, 9)
    """
    key = as_key(key)
    check_function("trial", trial, "lambda key: jax.random.normal(key)")
    check_count("count", count, most=10**8)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    job, workers = _traced(trial, key, batch_size)
    if job and job.is_transformed:
        if checkpoint is not None:
            raise ValueError(
                "A checkpoint cannot be kept under jit or vmap; vmap inside the trial."
            )
        return job.stacked(np.arange(count))

    leads = jax.process_index() == 0
    with failing_together():
        store = None if checkpoint is None else Checkpoint(checkpoint, key, count, settings)
        saved = store.scan() if store and leads else np.zeros(count, bool)
    pending = np.flatnonzero(~gathered(saved)[0])
    with failing_together():
        ready = job or _plain(trial, key, int(pending[0]) if len(pending) else 0, workers)
        examples, structure = jax.tree.flatten(ready.example)
        results = [np.zeros((count, *leaf.shape), leaf.dtype) for leaf in examples]
        if store:
            store.expect(describe(ready.example))
            _fill(results, store.load(), lambda _: None)
    if store:
        results = [np.require(gathered(result)[0], requirements="W") for result in results]
    if len(pending):
        everyone = int(gathered(np.array(ready.workers)).sum())
        size = min(count, batch_size or batches.batch_size(ready, count, workers=everyone))
        with progress_bar(count, "trials", leads and progress, count - len(pending)) as bar:
            _fill(results, _run(batches.split(ready, pending, size), store), bar.update)
    return jax.tree.unflatten(structure, jax.device_put(results) if job else results)


def _traced(trial: Trial, key: Array, batch_size: int | None) -> tuple[CompiledJob | None, int]:
    """Trace the trial. If it has to run in Python instead, say in how many threads."""
    try:
        job = CompiledJob("The trial", lambda k, key: trial(jax.random.fold_in(key, k)), key)
    except Exception as error:  # libraries wrap tracing errors; a real fault is raised again later
        if is_traced(key) or is_staging():
            raise
        # Draws from a seeded generator repeat only if the trials keep their order.
        return None, 1 if isinstance(error, UnkeyedDraws) else worker_count()
    job.lanes = batch_size or job.lanes
    return job, job.workers


def _plain(trial: Trial, key: Array, first: int, workers: int) -> PlainJob:
    """Run trial ``first`` at once, to see what a result is like."""
    example = trial(jax.random.fold_in(key, first))

    def numbered(k: int) -> Any:
        return example if k == first else trial(jax.random.fold_in(key, k))

    return PlainJob("trial", numbered, example, workers)


def _fill(results: Leaves, finished: Finished, done: Callable[[int], object]) -> None:
    for numbers, leaves in finished:
        for result, leaf in zip(results, leaves, strict=True):
            result[numbers] = leaf
        done(len(numbers))


def _run(work: list[Batch], store: Checkpoint | None) -> Finished:
    """Run and save the batches, taking turns with any other processes."""
    process, processes = jax.process_index(), jax.process_count()
    if processes == 1:  # each is saved at once, so that an error in another loses nothing
        done = batches.run_batches(work, store.save if store else None)
        yield from zip((batch.numbers for batch in work), done, strict=True)
        return
    job, _, size = work[0]
    blank = [np.zeros((0, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(job.example)]
    mine = batches.run_batches(work[process::processes])
    for first in range(0, len(work), processes):
        with failing_together():
            leaves = next(mine, blank)
        everyones = [gathered(np.resize(leaf, (size, *leaf.shape[1:]))) for leaf in leaves]
        finished = [
            (batch.numbers, [leaf[owner, : len(batch.numbers)] for leaf in everyones])
            for owner, batch in enumerate(work[first : first + processes])
        ]
        with failing_together():
            for numbers, leaves in finished:
                if store and process == 0:
                    store.save(numbers, leaves)
        yield from finished
