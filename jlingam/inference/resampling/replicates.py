"""Counting how often some events hold in the fits of an estimator's resamples."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.status import Degenerate, Status, concrete_only, warn
from jlingam.graphs.fit import Fit
from jlingam.inference.resampling.jobs import ConcreteJobs, Events, Replicate, compiled_jobs
from jlingam.inference.resampling.replicas import graph_only, with_labels_of
from jlingam.inference.resampling.resamples import Resamples
from jlingam.runtime.batches import CompiledJob, batch_size, run_batches, split
from jlingam.runtime.threads import progress_bar


class Tally(NamedTuple, Generic[Events]):
    """The counts over the replicates of each size."""

    counts: Events  # (sizes, ...) how often each event held, among the replicates that succeeded
    statuses: Array  # (sizes, len(Status)) how many replicates ended with each status
    samples: Fit | None = None  # the graphs of the first replicates of the table's size, stacked


def tally(
    resamples: Resamples,
    sizes: Sequence[int],
    replicates: int,
    events: Callable[[Fit], Events],
    *,
    keep: int = 0,
    progress: bool | None = None,
    rounds: int = 1,
    is_enough: Callable[[Tally[Events]], bool] = lambda total: True,
) -> Tally[Events]:
    """Count how often each of ``events(fit)`` holds, in so many ``replicates`` of each size.

    It also keeps the first ``keep`` graphs. With concrete data it draws up to so many ``rounds`` of
    replicates, and stops when the count so far ``is_enough``.
    """

    def summarise(fit: Fit) -> Replicate[Events]:
        return Replicate(fit.status, events(fit), graph_only(fit) if keep else None)

    example = summarise(resamples.example)
    kept_scale = sizes.index(resamples.n) if keep else 0
    if resamples.is_concrete(example):
        runner = ConcreteJobs(resamples, sizes, replicates, summarise, example)
        total = _tally_in_batches(runner, replicates, keep, kept_scale, progress, rounds, is_enough)
    else:
        jobs = compiled_jobs(resamples, sizes, replicates, summarise)
        total = _tally_traced(jobs, replicates, keep, kept_scale)
    return total._replace(samples=total.samples and with_labels_of(resamples.fit, total.samples))


@concrete_only
def report_failures(statuses: Array, sizes: Sequence[int]) -> None:
    """Warn of failed replicates, given ``statuses`` (sizes, len(Status)); refuse if all failed."""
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


def _count(stack: Replicate[Events]) -> Tally[Events]:
    """Return the counts of one size, without the first axis, for a stack of its replicates."""
    has_status = stack.status[:, None] == np.arange(len(Status))[None]
    succeeded = has_status[:, Status.SUCCESS]

    def count(held: Array) -> Array:
        return (held & succeeded.reshape(-1, *[1] * (held.ndim - 1))).sum(axis=0)

    return Tally(jax.tree.map(count, stack.events), has_status.sum(axis=0))


def _tally_in_batches(
    runner: ConcreteJobs[Events],
    replicates: int,
    keep: int,
    kept_scale: int,
    progress: bool | None,
    rounds: int,
    is_enough: Callable[[Tally[Events]], bool],
) -> Tally[Events]:
    """Add up each batch as it finishes, so that the memory does not grow with the replicates."""
    jobs, numbers = runner.jobs, np.arange(replicates)
    widths = [batch_size(job, replicates, workers=job.workers, jobs=len(jobs)) for job in jobs]
    plan = [
        [
            (scale, batch)
            for scale, job in enumerate(jobs)
            for batch in split(job, numbers + k * replicates, widths[scale])
        ]
        for k in range(rounds)
    ]
    sums: dict[int, Tally[Events]] = {}  # by scale
    graphs = []
    with (
        progress_bar(len(jobs) * replicates, "replicates", progress) as bar,
        contextlib.closing(run_batches([batch for part in plan for _, batch in part])) as results,
    ):
        for one_round in plan:
            for (scale, batch), leaves in zip(one_round, results, strict=False):
                stack = runner.unpack(batch.job, leaves)
                part = _count(stack)
                sums[scale] = jax.tree.map(np.add, sums[scale], part) if scale in sums else part
                if scale == kept_scale and batch.numbers[0] < keep:
                    graphs.append(stack.graph)
                bar.update(len(stack.status))
            total = jax.tree.map(lambda *parts: np.stack(parts), *sums.values())
            if one_round is plan[-1] or is_enough(total):
                break
            bar.total += len(jobs) * replicates
    if runner.refusal and not total.statuses[:, Status.SUCCESS].any():  # a fault, and not a choice
        raise runner.refusal
    samples = jax.tree.map(lambda *parts: np.concatenate(parts)[:keep], *graphs) if keep else None
    return jax.device_put(total._replace(samples=samples))


def _tally_traced(
    jobs: list[CompiledJob[Replicate[Events]]], replicates: int, keep: int, kept_scale: int
) -> Tally[Events]:
    def of_size(job: CompiledJob[Replicate[Events]]) -> Tally[Events]:
        stack = job.stacked(np.arange(replicates))
        return _count(stack)._replace(samples=jax.tree.map(lambda leaf: leaf[:keep], stack.graph))

    if len(jobs) > 1 and jobs[1].example is jobs[0].example:  # one program, so it can be a loop
        key, _, table = jobs[0].shared
        sizes = jnp.array([job.shared[1] for job in jobs])
        total = lax.map(lambda size: of_size(jobs[0].sharing(key, size, table)), sizes)
    else:
        total = jax.tree.map(lambda *parts: jnp.stack(parts), *map(of_size, jobs))
    return total._replace(samples=jax.tree.map(lambda leaf: leaf[kept_scale], total.samples))
