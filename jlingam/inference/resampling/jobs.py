"""The two ways to run an estimator on resamples: as one compiled program, or in Python."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jlingam.base.status import Status, is_own_error, muted, status_if
from jlingam.graphs.fit import Fit
from jlingam.inference.resampling.replicas import without_labels
from jlingam.inference.resampling.resamples import Resamples
from jlingam.runtime.batches import CompiledJob, Job, PlainJob
from jlingam.runtime.compiling import compiled
from jlingam.runtime.recording import snapshot
from jlingam.runtime.threads import worker_count

Statistic = Callable[[Any], Any]

# One program fits small tables twice as fast as steps do, but takes ten seconds to compile.
_FITS_WORTH_A_PROGRAM = 2500


class Outcome(NamedTuple):
    """What is read from one replicate's fit, or from a stack of them."""

    status: Any
    held: Any
    kept: Any


def quickest_jobs(
    resamples: Resamples,
    sizes: Sequence[int],
    replicates: int,
    read: Statistic,
    read_in_python: Statistic,
    example: Outcome,
    refusals: list[ValueError],
) -> list[Job]:
    """Choose the quicker way that works to run at least so many ``replicates`` of each size.

    ``refusals`` gains the first error with which the caller's own code refuses a resample.
    """
    whole, recorded = without_labels(resamples.fit), None
    # Any error counts as untraceable: libraries wrap JAX's tracing errors in their own, and a real
    # fault is raised again in Python.
    with contextlib.suppress(Exception):
        recorded = snapshot(read, whole, keyed="hypotheses")
    if recorded and resamples.goes_in_steps and len(sizes) * replicates < _FITS_WORTH_A_PROGRAM:
        read, workers = functools.partial(_applied, recorded), worker_count()
    else:
        with contextlib.suppress(Exception):
            return compiled_jobs(
                resamples, sizes, replicates, read if recorded else lambda fit: fit
            )
        # A caller's Python code need not be safe in threads.
        read, workers = read_in_python, worker_count() if recorded and resamples.can_wait else 1

    def replicate(size: int, number: int) -> Outcome:
        try:
            with muted():
                fit = resamples.refit(size, number, resamples.key, size, resamples.table)
        except ValueError as error:
            if not (refusals or is_own_error(error)):
                refusals.append(error)
            status = status_if(True, Status.SINGULAR)
            fit = dataclasses.replace(whole, adjacency=jnp.nan * whole.adjacency, status=status)
        return read(fit)

    return [
        PlainJob("replicate", functools.partial(replicate, size), example, workers)
        for size in sizes
    ]


@compiled("read")
def _applied(read: Statistic, fit: Fit) -> Outcome:
    return read(fit)


def compiled_jobs(
    resamples: Resamples, sizes: Sequence[int], replicates: int, read: Statistic
) -> list[Any]:
    """Make each size's job. They are one program unless the estimator looks at its rows."""
    key, source = resamples.key, resamples.source(len(sizes) * replicates)

    def job(size: int) -> CompiledJob:
        return CompiledJob(
            "The estimator", lambda *a: read(resamples.refit(size, *a)), key, size, source
        )

    # If two sizes agree, so do all for the library's own code.
    jobs = list(map(job, sizes[:2] if resamples.is_own else sizes))
    if all(map(jobs[0].computes_as, jobs[1:])):
        return [jobs[0].sharing(key, size, source) for size in sizes]
    return jobs + list(map(job, sizes[len(jobs) :]))
