"""The trials of one cell of a sweep: tracing them, resuming them and running them."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jlingam.base.result import Result
from jlingam.runtime import batches
from jlingam.runtime.batches import Batch, CompiledJob, Job, Leaves, PlainJob, describe
from jlingam.runtime.cluster import all_gather, failing_together, run_in_turns
from jlingam.runtime.recording import UnkeyedDraws
from jlingam.runtime.staging import traced_or_error
from jlingam.runtime.threads import worker_count
from jlingam.sweeps.checkpoint import UNDER_A_TRANSFORM, Checkpoint
from jlingam.sweeps.rerun import changed_trial

# By steps, a fit takes 3 ms of Python, which threads cannot share. Beyond this many trials that
# outweighs the 15 s or so that it saves in compiling.
_FEWEST_TRIALS_AT_ONCE = 5000

Finished = Iterator[tuple[np.ndarray, Leaves]]  # each batch's trial numbers and results


class Progress(NamedTuple):
    """How far a cell had got when the sweep began."""

    store: Checkpoint | None
    is_saved: np.ndarray  # (count,)


def progress_so_far(open_stores: Callable[[], list[Checkpoint]], count: int) -> list[Progress]:
    """Return each cell's `Progress` in every process, as the first finds it in the checkpoint."""
    with failing_together():
        stores = open_stores()
        are_saved = np.zeros((len(stores), count), bool)
        if jax.process_index() == 0:
            stores[0].check_other_cells()
            are_saved[:] = [store.scan() for store in stores]
    return list(map(Progress, stores, all_gather(are_saved)[0]))


def run_trials(
    key: Array,
    trial: Callable[[Array], object],
    so_far: Progress,
    batch_size: int | None,
    done: Callable[[int], object],
) -> Any:
    """Return the stacked results of all trials, telling ``done`` how many each batch adds."""
    store, is_saved = so_far
    count, pending = len(is_saved), np.flatnonzero(~is_saved)

    def numbered(k: Array, key: Array) -> object:
        return trial(jax.random.fold_in(key, k))

    traced = traced_or_error(lambda: CompiledJob("The trial", numbered, key), key)
    if isinstance(traced, CompiledJob):
        traced.lanes = batch_size or traced.lanes
        if not traced.can_run:
            if store:
                raise ValueError(UNDER_A_TRANSFORM)
            return traced.stacked(pending)
        if count < _FEWEST_TRIALS_AT_ONCE:
            traced.cut_in_pieces()

    with failing_together():
        job = traced if isinstance(traced, CompiledJob) else _in_python(trial, key, pending, traced)
        examples, structure = jax.tree.flatten(job.example)
        results = [np.zeros((count, *leaf.shape), leaf.dtype) for leaf in examples]
        if store:
            store.expect(describe(job.example))
            _fill(results, store.load(), lambda _: None)
    workers = int(all_gather(np.array(job.workers)).sum())
    size = min(count, batch_size or batches.batch_size(job, count, workers=workers))
    if store:
        with failing_together():
            # Draws that are not from the key never repeat, and only one process has the results.
            if is_saved.any() and not isinstance(traced, UnkeyedDraws) and not jax.process_index():
                _check_same_trial(job, results, np.flatnonzero(is_saved), size, store)
        results = [np.require(all_gather(result)[0], requirements="W") for result in results]
    if len(pending):
        _fill(results, _run_batches(batches.split(job, pending, size), store), done)
    return jax.tree.unflatten(structure, jax.device_put(results) if job is traced else results)


def _in_python(
    trial: Callable[[Array], object], key: Array, pending: np.ndarray, obstacle: Exception
) -> PlainJob:
    """Return the job of a trial that tracing failed on, with the error ``obstacle``.

    The first ``pending`` trial runs at once, to show what a result is like.
    """

    def run(k: int) -> object:
        """Only leaves can be stacked, so draw what a result leaves for later, as tracing would."""
        return jax.tree.map(
            lambda part: part._completed() if isinstance(part, Result) else part,
            trial(jax.random.fold_in(key, k)),
            is_leaf=lambda part: isinstance(part, Result),
        )

    first = int(pending[0]) if len(pending) else 0
    example = run(first)
    unused = {first: example}

    def numbered(k: int) -> object:
        result = unused.pop(k) if k in unused else run(k)
        if _whole_models(result) != _whole_models(example):
            raise ValueError(
                f"The fits of trials {first} and {k} do not stack, since only one is a model with "
                "hidden causes or loops. Return the analysis, or arrays such as fit.adjacency."
            )
        return result

    # Draws from a seeded generator repeat only if the trials keep their order.
    workers = 1 if isinstance(obstacle, UnkeyedDraws) else worker_count()
    return PlainJob("trial", numbered, example, workers)


def _whole_models(result: object) -> list[str]:
    """List the paths in a result to the fits that have ``equivalents``."""
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(result))
    return [path for path in paths if path.endswith(".equivalents")]


def _check_same_trial(
    job: Job, results: Leaves, saved: np.ndarray, size: int, store: Checkpoint
) -> None:
    """Refuse a checkpoint whose ``results`` for the trials ``saved`` (k,) are not the job's."""
    # The estimators improve between releases, and a checkpoint of their fits must keep opening.
    parts = jax.tree.leaves(job.example, is_leaf=lambda part: isinstance(part, Result))
    is_compared = [
        not (store.is_older and isinstance(part, Result))
        for part in parts
        for _ in jax.tree.leaves(part)
    ]

    def run(numbers: np.ndarray) -> Leaves:
        return list(compress(job.run(numbers, size, 0, job.workers == 1), is_compared))

    stored = list(compress(results, is_compared))
    at_once = size if isinstance(job, CompiledJob) else 1  # a compiled batch is padded anyway
    if stored and (changed := changed_trial(run, stored, saved, at_once)) is not None:
        raise ValueError(
            f"The checkpoint in {store.folder} is of a different trial: number {changed} was run "
            "again, and did not give its stored result. Use another folder, or delete that one."
        )


def _fill(results: Leaves, finished: Finished, done: Callable[[int], object]) -> None:
    """Write each batch into its rows of ``results``, and tell ``done`` how many they are."""
    for numbers, leaves in finished:
        for result, leaf in zip(results, leaves, strict=True):
            result[numbers] = leaf
        done(len(numbers))


def _run_batches(work: list[Batch], store: Checkpoint | None) -> Finished:
    """Run and save the batches, taking turns with any other processes."""
    numbers = [batch.numbers for batch in work]
    if jax.process_count() == 1:  # each is saved at once, so that an error in another loses nothing
        yield from zip(
            numbers, batches.run_batches(work, store.save if store else None), strict=True
        )
        return
    for finished in zip(numbers, run_in_turns(work), strict=True):
        if store:
            with failing_together():
                if jax.process_index() == 0:
                    store.save(*finished)
        yield finished
