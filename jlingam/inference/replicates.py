"""Running an estimator over many resamples and counting, in bounded memory."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.checks import check_function
from jlingam.base.compiling import compiled
from jlingam.base.status import JlingamWarning, Status, is_traced, warn
from jlingam.data import Data, ignore_data_warnings, prepare, unscaled
from jlingam.discovery import TUNED_PATHS
from jlingam.discovery.resampler import Estimator, GatheringResampler, WeightedResampler, named
from jlingam.graphs.fit import Graph
from jlingam.stats.resampling import resample_seeds
from jlingam.sweeps.workers import (
    map_in_threads,
    may_deadlock,
    progress_bar,
    try_tracing,
    worker_count,
)

Resampler = WeightedResampler | GatheringResampler
Statistic = Callable[[Any], Any]

_NUMBERS_IN_A_CHUNK = 1 << 20
_CHUNKS_IN_A_TASK = 3  # a task maps its working memory once, and that is slow


class Tally(NamedTuple):
    """What some replicates of one size came to."""

    counts: Any  # how often each statistic held, among the replicates that succeeded
    statuses: Array  # (len(Status),) how many replicates ended with each status
    kept: Any = None  # what ``keep`` returned for each replicate, stacked


class _Plan(NamedTuple):
    statistic: Statistic | None
    keep: Statistic | None
    chunks: int
    chunk_size: int
    fixed_size: int | None  # set for the plain path, whose shapes depend on the size


def set_up(key: Array, X: Data, estimator: Estimator) -> tuple[Graph, Resampler]:
    """Fit the whole table, and choose the estimator's tuned path if it has one."""
    check_function("estimator", estimator, "jlingam.ica_lingam")
    table = prepare(X, "the bootstrap", tall=False)
    function, options = estimator, {}
    if isinstance(estimator, functools.partial) and not estimator.args:
        function, options = estimator.func, estimator.keywords
    for tuned, tuned_path in TUNED_PATHS.items():
        if function is tuned:
            fit = estimator(table)
            parameters = inspect.signature(function).parameters.items()
            settings = {name: parameter.default for name, parameter in parameters} | options
            resampler = tuned_path(table, fit, **settings | {"key": key})
            return fit, resampler or GatheringResampler(unscaled(X), estimator)
    values = unscaled(X)
    with warnings.catch_warnings():
        ignore_data_warnings()  # `prepare` has said so
        fit = named(estimator(values), table.names)
    return fit, GatheringResampler(values, estimator)


def tally(
    key: Array,
    fit: Graph,
    resampler: Resampler,
    sizes: Sequence[int],
    replicates: range,
    statistic: Statistic,
    *,
    keep: Statistic | None = None,
    progress: bool | None = None,
) -> Tally:
    """Count how often ``statistic(fit)`` holds in the numbered ``replicates`` of each size.

    ``counts`` and ``statuses`` gain a first axis of sizes. ``keep`` is for one size only.
    """
    if is_traced(key, fit, resampler, statistic(fit)):
        return _tally_traced(key, resampler, sizes, replicates, statistic, keep)
    tuned = isinstance(resampler, WeightedResampler)
    plain = None if tuned else try_tracing(lambda r: _fit_one(r, max(sizes)), resampler)
    if tuned or plain:
        counting = try_tracing(statistic, fit._anonymous)
        compiled_statistic = counting is not None
        unsafe = any(may_deadlock(jaxpr) for jaxpr in (plain, counting) if jaxpr)
        workers = worker_count() if compiled_statistic and not unsafe else 1
        runners = [
            _compiled_runner(key, resampler, size, replicates, statistic, keep, compiled_statistic)
            for size in sizes
        ]
    else:
        assert isinstance(resampler, GatheringResampler)
        workers = 1  # a caller's Python code need not be safe in threads
        runners = [_python_runner(key, resampler, size, statistic, keep) for size in sizes]

    def run(task: tuple[int, int]) -> tuple[int, Tally]:
        step, runner = runners[task[0]]
        return task[0], runner(range(task[1], min(task[1] + step, replicates.stop)))

    tasks = ((d, first) for d, (step, _) in enumerate(runners) for first in replicates[::step])
    zero = Tally(
        jax.tree.map(lambda value: np.zeros(np.shape(value), int), statistic(fit)),
        np.zeros(len(Status), int),  # type: ignore[arg-type]
    )
    totals, kept = [zero] * len(sizes), []
    with progress_bar(len(sizes) * len(replicates), "replicates", progress) as bar:
        for scale, part in map_in_threads(run, tasks, workers):
            kept += [part.kept] if part.kept is not None else []
            counted = Tally(zero.counts if part.counts is None else part.counts, part.statuses)
            totals[scale] = jax.tree.map(np.add, totals[scale], counted)
            bar.update(int(part.statuses.sum()))
    total = jax.tree.map(lambda *parts: jax.device_put(np.stack(parts)), *totals)
    if kept:
        return total._replace(
            kept=jax.tree.map(lambda *p: jax.device_put(np.concatenate(p)), *kept)
        )
    return total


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
        raise ValueError(f"{message} The table has too few distinct rows to resample.")
    warn(f"{message} They are left out of every frequency; see the result's `failures`.")


def _run(
    key: Array, resampler: Resampler, size: Array, first: Array, stop: Array, plan: _Plan
) -> Tally:
    """Fit the replicates from ``first`` on, in chunks. Those from ``stop`` on are padding."""
    key = jax.random.fold_in(key, size)

    def one_chunk(numbers: Array) -> Tally:
        fits = resampler.fits(resample_seeds(key, numbers), plan.fixed_size or size)  # type: ignore[arg-type]
        ended = (fits.status[:, None] == jnp.arange(len(Status))[None]) & (numbers < stop)[:, None]

        def count(held: Array) -> Array:
            succeeded = ended[:, Status.SUCCESS].reshape((-1,) + (1,) * (held.ndim - 1))
            return jnp.sum(held & succeeded, axis=0)

        held = plan.statistic and jax.vmap(plan.statistic)(fits)
        kept = plan.keep and jax.vmap(plan.keep)(fits)
        return Tally(jax.tree.map(count, held), ended.sum(axis=0), kept)

    def add_chunk(total: Tally, chunk: Array) -> tuple[Tally, Any]:
        part = traced_once(first + chunk * plan.chunk_size + offsets)
        return jax.tree.map(jnp.add, total, part._replace(kept=None)), part.kept

    offsets, traced_once = jnp.arange(plan.chunk_size), jax.jit(one_chunk)
    shapes = traced_once.eval_shape(first + offsets)._replace(kept=None)
    zero = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    total, kept = lax.scan(add_chunk, zero, jnp.arange(plan.chunks))
    return total._replace(kept=jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), kept))


_run_compiled = compiled("plan", one_core=True)(_run)


def _plan(
    resampler: Resampler, size: int, count: int, statistic: Statistic | None, keep: Statistic | None
) -> _Plan:
    chunks = -(-count // _largest_chunk(resampler, size))
    fixed_size = None if isinstance(resampler, WeightedResampler) else size
    return _Plan(statistic, keep, chunks, -(-count // chunks), fixed_size)


def _largest_chunk(resampler: Resampler, size: int) -> int:
    return max(1, min(256, _NUMBERS_IN_A_CHUNK // resampler.footprint(size)))


def _tally_traced(
    key: Array,
    resampler: Resampler,
    sizes: Sequence[int],
    replicates: range,
    statistic: Statistic,
    keep: Statistic | None,
) -> Tally:
    def of_size(size: Array | int, known_size: int) -> Tally:
        plan = _plan(resampler, known_size, len(replicates), statistic, keep)
        bounds = jnp.asarray(replicates.start), jnp.asarray(replicates.stop)
        return _run(key, resampler, jnp.asarray(size), *bounds, plan)

    if isinstance(resampler, WeightedResampler):
        total = lax.map(lambda size: of_size(size, sizes[0]), jnp.asarray(sizes))
    else:
        total = jax.tree.map(lambda *p: jnp.stack(p), *(of_size(size, size) for size in sizes))
    return total._replace(kept=jax.tree.map(lambda leaf: leaf[0, : len(replicates)], total.kept))


def _compiled_runner(
    key: Array,
    resampler: Resampler,
    size: int,
    replicates: range,
    statistic: Statistic,
    keep: Statistic | None,
    compiled_statistic: bool,
) -> tuple[int, Callable[[range], Tally]]:
    """Return how many replicates make a task, and the function that runs one."""
    most = _CHUNKS_IN_A_TASK * _largest_chunk(resampler, size)
    workers = worker_count()
    tasks = -(-len(replicates) // (most * workers)) * workers
    step = -(-len(replicates) // tasks)
    inside = (statistic, keep) if compiled_statistic else (None, _whole)
    plan = _plan(resampler, size, step, *inside)

    def run(numbers: range) -> Tally:
        part = jax.device_get(
            _run_compiled(key, resampler, size, numbers.start, numbers.stop, plan)
        )
        kept = jax.tree.map(lambda leaf: leaf[: len(numbers)], part.kept)
        if compiled_statistic:
            return part._replace(kept=kept)
        fits = [jax.tree.map(lambda leaf, q=q: leaf[q], kept) for q in range(len(numbers))]
        return _count_in_python(fits, statistic, keep)

    return step, run


def _python_runner(
    key: Array,
    resampler: GatheringResampler,
    size: int,
    statistic: Statistic,
    keep: Statistic | None,
) -> tuple[int, Callable[[range], Tally]]:
    """As `_compiled_runner`, for an estimator that cannot be traced."""

    def run(numbers: range) -> Tally:
        seed = resample_seeds(jax.random.fold_in(key, size), jnp.asarray(numbers))[0]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JlingamWarning)
                fit = resampler.fit(seed, size)
        except ValueError:  # the estimator refuses this resample
            return Tally(None, np.eye(len(Status), dtype=int)[Status.SINGULAR])
        return _count_in_python([fit], statistic, keep)

    return 1, run


def _count_in_python(fits: list[Graph], statistic: Statistic, keep: Statistic | None) -> Tally:
    statuses = np.bincount([int(fit.status) for fit in fits], minlength=len(Status))
    held = [statistic(fit) for fit in fits if fit.status == Status.SUCCESS]
    counts = jax.tree.map(lambda *values: np.sum(values, axis=0), *held) if held else None
    kept = keep and jax.tree.map(lambda *values: np.stack(values), *map(keep, fits))
    return Tally(counts, statuses, kept)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=1)
def _fit_one(resampler: GatheringResampler, size: int) -> Graph:
    return resampler.fit(jnp.zeros(2, jnp.uint32), size)


def _whole(fit: Graph) -> Graph:
    return fit
