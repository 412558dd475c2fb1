"""Counting how often some events hold in the fits of an estimator's resamples."""

import contextlib
import zlib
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
from jlingam.runtime.batches import Batch, CompiledJob, Job, batch_size, run_batches, split
from jlingam.runtime.cluster import all_gather, cluster_if_free, run_in_turns
from jlingam.runtime.threads import progress_bar

_Plan = list[list[tuple[int, Batch]]]  # the batches of each round, with the index of their size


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
    alone: bool = False,
    rounds: int = 1,
    is_enough: Callable[[Tally[Events]], bool] = lambda total: True,
) -> Tally[Events]:
    """Count how often each of ``events(fit)`` holds, in so many ``replicates`` of each size.

    It also keeps the first ``keep`` graphs. With concrete data it draws up to so many ``rounds`` of
    replicates, and stops when the count so far ``is_enough``. The processes of
    ``jax.distributed`` share the work, unless this one draws ``alone``.
    """

    def summarise(fit: Fit) -> Replicate[Events]:
        return Replicate(fit.status, events(fit), graph_only(fit) if keep else None)

    example = summarise(resamples.example)
    kept_scale = sizes.index(resamples.n) if keep else 0
    if resamples.is_concrete(example):
        runner = ConcreteJobs(resamples, sizes, replicates, summarise, example)
        with cluster_if_free() as has_cluster:
            is_shared = (
                has_cluster
                and not alone
                and _is_asked_by_all(resamples, sizes, replicates, example)
            )
            plan = _plan_rounds(runner.jobs, replicates, rounds, is_shared)
            is_leader = not is_shared or jax.process_index() == 0
            total = _tally_in_batches(
                runner, plan, is_shared, keep, kept_scale, is_leader and progress, is_enough
            )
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


def _is_asked_by_all(
    resamples: Resamples, sizes: Sequence[int], replicates: int, example: Replicate[Events]
) -> bool:
    """Tell whether every process has the same table, key and fit, and wants the same of them."""
    task = resamples.table, jax.random.key_data(resamples.key), resamples.example, example
    checksum = 0
    for leaf in jax.tree.leaves((task, list(sizes), replicates)):
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    return bool((all_gather(np.array(checksum)) == checksum).all())


def _plan_rounds(jobs: Sequence[Job], replicates: int, rounds: int, is_shared: bool) -> _Plan:
    """Cut each round of each size's ``jobs`` into batches, for all the workers that share them."""
    workers = np.array([job.workers for job in jobs])
    workers = all_gather(workers).sum(axis=0) if is_shared else workers
    widths = [
        batch_size(job, replicates, workers=int(count), jobs=len(jobs))
        for job, count in zip(jobs, workers, strict=True)
    ]
    return [
        [
            (scale, batch)
            for scale, job in enumerate(jobs)
            for batch in split(job, np.arange(replicates) + k * replicates, widths[scale])
        ]
        for k in range(rounds)
    ]


def _tally_in_batches(
    runner: ConcreteJobs[Events],
    plan: _Plan,
    is_shared: bool,
    keep: int,
    kept_scale: int,
    progress: bool | None,
    is_enough: Callable[[Tally[Events]], bool],
) -> Tally[Events]:
    """Add up each batch as it finishes, so that the memory does not grow with the replicates."""
    run = run_in_turns if is_shared else run_batches
    in_a_round = sum(len(batch.numbers) for _, batch in plan[0])
    sums: dict[int, Tally[Events]] = {}  # by scale
    graphs = []
    with (
        progress_bar(in_a_round, "replicates", progress) as bar,
        contextlib.closing(run([batch for part in plan for _, batch in part])) as results,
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
            bar.total += in_a_round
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
