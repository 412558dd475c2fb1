"""The two ways to run an estimator on resamples: as one compiled program, or in Python."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.status import Status, is_own_error, muted, status_if
from jlingam.graphs.fit import Fit
from jlingam.inference.resampling.replicas import graph_only
from jlingam.inference.resampling.resamples import Resamples
from jlingam.runtime.batches import CompiledJob, Job, Leaves, PlainJob
from jlingam.runtime.compiling import compiled
from jlingam.runtime.recording import snapshot
from jlingam.runtime.staging import traced_or_error
from jlingam.runtime.threads import worker_count

Events = TypeVar("Events")  # a pytree of boolean arrays, or of how often each was true
Output = TypeVar("Output")

# One program fits small tables twice as fast as steps do, but takes ten seconds to compile.
_FITS_WORTH_A_PROGRAM = 2500


class Replicate(NamedTuple, Generic[Events]):
    """What is kept of the fit of one resample, or of a stack of them."""

    status: Array
    events: Events
    graph: Fit | None


class ConcreteJobs(Generic[Events]):
    """A job for each size of resample, which runs in the quickest way that works.

    Attributes:
        jobs: one for each of ``sizes``, to run at least so many ``replicates``.
        refusal: the first error with which the caller's own code refused a resample.
    """

    def __init__(
        self,
        resamples: Resamples,
        sizes: Sequence[int],
        replicates: int,
        summarise: Callable[[Fit], Replicate[Events]],
        example: Replicate[Events],
    ) -> None:
        self._resamples = resamples
        self._summarise = summarise
        self._zeros = jax.tree.map(np.zeros_like, jax.device_get(example))
        self.refusal: ValueError | None = None
        self.jobs = self._choose_jobs(sizes, replicates)

    def unpack(self, job: Job, leaves: Leaves) -> Replicate[Events]:
        """Return the stack of replicates that a batch of ``job`` computed."""
        stack = jax.tree.unflatten(jax.tree.structure(job.example), leaves)
        if not isinstance(stack, Fit):
            return stack
        fits = (jax.tree.map(operator.itemgetter(k), stack) for k in range(len(leaves[0])))
        return jax.tree.map(lambda *rows: np.stack(rows), *map(self._summarise_in_python, fits))

    def _choose_jobs(self, sizes: Sequence[int], replicates: int) -> Sequence[Job]:
        resamples = self._resamples
        whole = resamples.example
        traced = traced_or_error(lambda: snapshot(self._summarise, whole, keyed="hypotheses"))
        is_traceable = not isinstance(traced, Exception)
        summarise: Callable[[Fit], object]
        if is_traceable and resamples.is_staged and len(sizes) * replicates < _FITS_WORTH_A_PROGRAM:
            summarise = functools.partial(_apply, traced)
            workers = worker_count()
        else:
            # Hypotheses that JAX cannot trace are evaluated by `unpack`, on the fits.
            summarise = self._summarise if is_traceable else lambda fit: fit
            with contextlib.suppress(Exception):  # a real fault recurs in Python
                return compiled_jobs(resamples, sizes, replicates, summarise)
            summarise = self._summarise_in_python
            # A caller's Python code need not be safe in threads.
            workers = worker_count() if is_traceable and resamples.is_repeatable else 1

        def job(size: int) -> PlainJob:
            return PlainJob(
                "replicate", lambda k: summarise(self._refit(size, k)), self._zeros, workers
            )

        return list(map(job, sizes))

    def _refit(self, size: int, number: int) -> Fit:
        """Return a resample's fit, which is marked as singular if the estimator refuses it."""
        resamples = self._resamples
        try:
            with muted():
                return resamples.refit(size, number, resamples.key, size, resamples.table)
        except ValueError as error:
            if self.refusal is None and not is_own_error(error):
                self.refusal = error
        fit = resamples.example
        status = status_if(True, Status.SINGULAR)
        return dataclasses.replace(fit, adjacency=jnp.nan * fit.adjacency, status=status)

    def _summarise_in_python(self, fit: Fit) -> Replicate[Events]:
        """Summarise a fit in NumPy. A caller's hypotheses never see one that failed."""
        zeros = self._zeros
        if fit.status:
            graph = None if zeros.graph is None else graph_only(fit)
            replicate = Replicate(fit.status, zeros.events, graph)
        else:
            replicate = self._summarise(fit)
        return jax.tree.map(lambda like, leaf: np.asarray(leaf, like.dtype), zeros, replicate)


@compiled("function")
def _apply(function: Callable[[Fit], Output], fit: Fit) -> Output:
    return function(fit)


def compiled_jobs(
    resamples: Resamples, sizes: Sequence[int], replicates: int, summarise: Callable[[Fit], Output]
) -> list[CompiledJob[Output]]:
    """Return each size's job. They share one program unless the estimator looks at its rows."""
    key, table = resamples.key, resamples.table_for(len(sizes) * replicates)

    def job(size: int) -> CompiledJob[Output]:
        refit = functools.partial(resamples.refit, size)
        return CompiledJob("The estimator", lambda *args: summarise(refit(*args)), key, size, table)

    # If two sizes agree, so do all for the library's own code.
    jobs = list(map(job, sizes[:2] if resamples.is_built_in else sizes))
    if all(map(jobs[0].computes_as, jobs[1:])):
        return [jobs[0].sharing(key, size, table) for size in sizes]
    return jobs + list(map(job, sizes[len(jobs) :]))
