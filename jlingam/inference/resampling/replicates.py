"""Counting how often a statistic holds over an estimator's resamples."""

import contextlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.status import Degenerate, Status, is_traced, warn
from jlingam.graphs.fit import Fit
from jlingam.inference.resampling.jobs import Outcome, Statistic, compiled_jobs, quickest_jobs
from jlingam.inference.resampling.replicas import without_labels
from jlingam.inference.resampling.resamples import Resamples
from jlingam.runtime.batches import (
    Batch,
    CompiledJob,
    batch_size,
    run_batches,
    split,
)
from jlingam.runtime.staging import is_staging
from jlingam.runtime.threads import progress_bar


class Tally(NamedTuple):
    """What the replicates of each size came to."""

    counts: Any  # (sizes, ...) how often each statistic held, among the replicates that succeeded
    statuses: Array  # (sizes, len(Status)) how many replicates ended with each status
    kept: Any  # what ``keep`` returned for the first replicates of the own size, stacked


class Extension(NamedTuple):
    """Further rounds of replicates at one size, for as long as they are needed."""

    size: int
    rounds: int  # at most
    enough: Callable[[Any, int], bool]  # from that size's counts, and what they are out of


def tally(
    resamples: Resamples,
    sizes: Sequence[int],
    replicates: int,
    statistic: Statistic,
    *,
    keep: Statistic = lambda fit: None,
    kept: int = 0,
    progress: bool | None = None,
    extension: Extension | None = None,
) -> Tally:
    """Count how often ``statistic(fit)`` holds in so many ``replicates`` of each size.

    An ``extension`` needs concrete counts, so it is ignored under a transform.
    """

    def read(fit: Fit) -> Outcome:
        return Outcome(fit.status, statistic(fit), keep(fit))

    whole, numbers = without_labels(resamples.fit), np.arange(replicates)
    own = sizes.index(resamples.n) if resamples.n in sizes else 0
    example = read(whole)
    if is_traced(resamples.key, example) or is_staging():
        jobs = compiled_jobs(resamples, sizes, replicates, read)
        return _tally_traced(jobs, numbers, kept, own)

    nothing = jax.tree.map(np.zeros_like, jax.device_get(example))

    def read_in_python(fit: Fit) -> Outcome:
        outcome = nothing._replace(status=fit.status, kept=keep(fit)) if fit.status else read(fit)
        return jax.tree.map(lambda like, leaf: np.asarray(leaf, like.dtype), nothing, outcome)

    refusals: list[ValueError] = []
    jobs = quickest_jobs(resamples, sizes, replicates, read, read_in_python, nothing, refusals)

    def batches_of(scale: int, round: int) -> list[tuple[int, Batch]]:
        job = jobs[scale]
        width = batch_size(job, replicates, workers=job.workers, jobs=len(jobs))
        return [(scale, batch) for batch in split(job, numbers + round * replicates, width)]

    rounds = [[batch for scale in range(len(sizes)) for batch in batches_of(scale, 0)]]
    if extension:
        extended = sizes.index(extension.size)
        rounds += [batches_of(extended, 1 + k) for k in range(extension.rounds)]
    totals: list[Any] = [None] * len(sizes)
    samples = []
    with (
        progress_bar(len(sizes) * replicates, "replicates", progress) as bar,
        contextlib.closing(run_batches([b for batches in rounds for _, b in batches])) as results,
    ):
        for batches in rounds:
            for (scale, batch), leaves in zip(batches, results, strict=False):
                found = jax.tree.unflatten(jax.tree.structure(batch.job.example), leaves)
                if isinstance(found, Fit):
                    fits = [
                        jax.tree.map(operator.itemgetter(k), found) for k in range(len(leaves[0]))
                    ]
                    found = jax.tree.map(lambda *rows: np.stack(rows), *map(read_in_python, fits))
                counted, first = _counted(found, np), batch.numbers[0]
                totals[scale] = jax.tree.map(np.add, totals[scale], counted) if first else counted
                samples += [found.kept] if scale == own and first < max(kept, 1) else []
                bar.update(len(found.status))
            if not extension or extension.enough(totals[extended][0], totals[extended][1][0]):
                break
            bar.total += replicates
    counts, statuses = jax.tree.map(lambda *parts: np.stack(parts), *totals)
    if refusals and not statuses[:, Status.SUCCESS].any():  # a fault, and not a choice
        raise refusals[0]
    stacked = jax.tree.map(lambda *parts: np.concatenate(parts)[:kept], *samples)
    return jax.device_put(Tally(counts, statuses, stacked))


def report_failures(statuses: Array, sizes: Sequence[int]) -> None:
    """Warn of failed replicates, given ``statuses`` (sizes, len(Status)); refuse if all failed."""
    if is_traced(statuses):
        return
    counts = np.asarray(statuses)
    failed = counts[:, 1:].sum(axis=1)
    if not failed.any():
        return
    message = (
        f"{failed.sum()} of {counts.sum()} replicates failed "
        f"({counts[:, Status.NOT_CONVERGED].sum()} did not converge, "
        f"{counts[:, Status.SINGULAR :].sum()} were singular), most with "
        f"{sizes[failed.argmax()]} rows."
    )
    if not counts[:, Status.SUCCESS].any():
        raise Degenerate(f"{message} The table has too few distinct rows to resample.")
    warn(f"{message} They are left out of every frequency; see the result's `failures`.")


def _counted(outcomes: Outcome, xp: Any) -> tuple[Any, Any]:
    """Sum a stack of outcomes into counts and statuses, with NumPy or JAX as ``xp``."""
    ended = outcomes.status[:, None] == np.arange(len(Status))[None]

    def count(held: Any) -> Any:
        return xp.sum(held & ended[:, Status.SUCCESS].reshape(-1, *[1] * (held.ndim - 1)), axis=0)

    return jax.tree.map(count, outcomes.held), ended.sum(axis=0)


def _tally_traced(jobs: list[CompiledJob], numbers: np.ndarray, kept: int, own: int) -> Tally:
    def of_size(job: CompiledJob) -> Tally:
        outcomes = job.stacked(numbers)
        return Tally(*_counted(outcomes, jnp), jax.tree.map(lambda a: a[:kept], outcomes.kept))

    if len(jobs) > 1 and jobs[1].example is jobs[0].example:  # one program, so it can be a loop
        key, _, source = jobs[0].shared
        sizes = jnp.array([job.shared[1] for job in jobs])
        total = lax.map(lambda size: of_size(jobs[0].sharing(key, size, source)), sizes)
    else:
        total = jax.tree.map(lambda *parts: jnp.stack(parts), *map(of_size, jobs))
    return total._replace(kept=jax.tree.map(lambda leaf: leaf[own], total.kept))
