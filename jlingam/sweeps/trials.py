"""Running a batch of trials: compiled and vectorised where JAX can trace them, else one by one."""

import collections
import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax import Array, lax

from jlingam.base.compiling import compiler_options
from jlingam.base.status import is_traced
from jlingam.sweeps.workers import may_deadlock, worker_count

Trial = Callable[[Array], Any]
Leaves = list[np.ndarray]

_BYTES_IN_A_BATCH = 4 << 20  # for a batch's largest array, so that its work stays near the cache
_LARGEST_BATCH = 16384
_EXECUTABLES_KEPT = 16

_executables: collections.OrderedDict[tuple[bytes, int], Any] = collections.OrderedDict()


class TracedTrial:
    """A trial that JAX has traced, once."""

    def __init__(self, trial: Trial, key: Array) -> None:
        # A new lambda is traced anew, so a trial that reads a changed global is never stale.
        self._jaxpr, self.example = jax.make_jaxpr(lambda key: trial(key), return_shape=True)(key)
        self._key = key
        self.workers = 1 if may_deadlock(self._jaxpr.jaxpr) else worker_count()

    @property
    def is_transformed(self) -> bool:
        """Whether the trial depends on a value that an enclosing transform is tracing."""
        return is_traced(self._key, self._jaxpr.consts)

    def largest_batch(self) -> int:
        """Choose how many trials to vectorise."""
        fitting = _BYTES_IN_A_BATCH // max(1, _largest_array(self._jaxpr.jaxpr))
        return max(1, min(_LARGEST_BATCH, fitting))

    def stacked(self, count: int, batch_size: int) -> Any:
        """Run trials 0 to ``count`` - 1 as one traceable expression."""
        numbers = np.arange(-(-count // batch_size) * batch_size).reshape(-1, batch_size)
        leaves = lax.map(
            lambda batch: self._batch(self._key, batch), np.minimum(numbers, count - 1)
        )
        rows = [leaf.reshape(numbers.size, *leaf.shape[2:])[:count] for leaf in leaves]
        return jax.tree.unflatten(jax.tree.structure(self.example), rows)

    def runner(self, batch_size: int, one_core: bool) -> Callable[[int, np.ndarray], Leaves]:
        """Compile for each device; the result runs numbered trials, given the batch's index."""
        batch = jax.jit(lambda key, numbers: self._batch(key, numbers))
        programs = []
        for device in jax.local_devices():
            key, numbers = jax.device_put((self._key, np.zeros(batch_size, np.uint32)), device)
            programs.append((_compile(batch.lower(key, numbers), device.id, one_core), key))

        def run(index: int, numbers: np.ndarray) -> Leaves:
            program, key = programs[index % len(programs)]
            padded = np.resize(numbers, batch_size).astype(np.uint32)
            return [np.asarray(leaf)[: len(numbers)] for leaf in program(key, padded)]

        return run

    def _batch(self, key: Array, numbers: Array) -> list[Array]:
        trial = jax.extend.core.jaxpr_as_fun(self._jaxpr)
        if len(numbers) == 1:  # unbatched, loops and branches do only the work that they need
            return [
                jax.numpy.asarray(leaf)[None] for leaf in trial(jax.random.fold_in(key, numbers[0]))
            ]
        return jax.vmap(lambda number: trial(jax.random.fold_in(key, number)))(numbers)


class PlainTrial:
    """A trial that runs in Python. Trial ``first`` runs at once, to show what a result is like."""

    def __init__(self, trial: Trial, key: Array, first: int) -> None:
        self._trial, self._key, self._first = trial, key, first
        self.example = self._run(first)
        self.workers = worker_count()

    def largest_batch(self) -> int:
        """Nothing is vectorised, so each trial is saved as it ends."""
        return 1

    def runner(self, batch_size: int, one_core: bool) -> Callable[[int, np.ndarray], Leaves]:
        """As `TracedTrial.runner`."""
        expected = describe(self.example)

        def leaves_of(number: int) -> Leaves:
            result = self.example if number == self._first else self._run(number)
            if describe(result) != expected:
                raise ValueError(
                    "Every trial must return arrays of the same shapes and types, but trial "
                    f"{number} gave {describe(result)} and trial {self._first} gave {expected}."
                )
            return jax.tree.leaves(result)

        def run(_: int, numbers: np.ndarray) -> Leaves:
            return [np.stack(leaf) for leaf in zip(*map(leaves_of, numbers.tolist()), strict=True)]

        return run

    def _run(self, number: int) -> Any:
        result = jax.tree.map(np.asarray, self._trial(jax.random.fold_in(self._key, number)))
        if any(leaf.dtype.kind not in "biufc" for leaf in jax.tree.leaves(result)):
            raise ValueError(f"A trial must return numbers and arrays, not {describe(result)}.")
        return result


def describe(result: Any) -> list[str]:
    """Give the path, type and shape of each leaf of one trial's result."""
    return [
        f"result{jax.tree_util.keystr(path)}: {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(result)
    ]


def _compile(lowered: Any, device: int, one_core: bool) -> Any:
    """Compile a program, unless the very same one was compiled lately."""
    text = lowered.as_text()
    signature = (hashlib.sha256(f"{one_core}{text}".encode()).digest(), device)
    program = _executables.pop(signature, None) or lowered.compile(compiler_options(one_core))
    if "callback" not in text:  # the text does not say which function is called back
        _executables[signature] = program
    while len(_executables) > _EXECUTABLES_KEPT:
        _executables.popitem(last=False)
    return program


def _largest_array(jaxpr: jax.extend.core.Jaxpr) -> int:
    """Return the bytes of the largest array that a traced function makes."""
    sizes = [
        math.prod(variable.aval.shape) * variable.aval.dtype.itemsize  # type: ignore[attr-defined]
        for equation in jaxpr.eqns
        for variable in equation.outvars
        if hasattr(variable.aval, "dtype")
    ]
    return max([0, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])
