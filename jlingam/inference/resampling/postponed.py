"""A multiscale bootstrap that is drawn only if somebody reads it."""

import threading
from collections.abc import Callable
from typing import Self

import jax

from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.runtime.escalation import to_32_bits
from jlingam.runtime.precision import is_64_bit


@jax.tree_util.register_static
class Postponed:
    """A pytree with no leaves that equals any other, so drawing it changes no analysis.

    Attributes:
        fingerprint: of the analysis that it belongs to. JAX keeps only one of two equal nodes, so
            after stacking or ``jit`` it may be found in another.
        result: ``None`` until it is drawn.
    """

    def __init__(
        self,
        fingerprint: int,
        result: MultiscaleBootstrap | None = None,
        draw: Callable[[], MultiscaleBootstrap] | None = None,
    ) -> None:
        self.fingerprint = fingerprint
        self.result = result
        self._draw = draw
        self._is_64_bit = is_64_bit()
        self._lock = threading.Lock()

    def draw_once(self, in_32_bits: bool) -> MultiscaleBootstrap | None:
        """Return the result; ``None`` if this was saved before it was drawn, and so has no data.

        It is computed in the analysis's precision, and returned ``in_32_bits`` if that was raised
        for the sake of a nearly collinear table.
        """
        with self._lock, jax.enable_x64(self._is_64_bit), jax.core.eval_context():
            if self._draw:
                result = self._draw()
                self.result = to_32_bits(result) if in_32_bits and self._is_64_bit else result
                self._draw = None
        return self.result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Postponed)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Postponed"

    def __reduce__(self) -> tuple[type[Self], tuple[int, MultiscaleBootstrap | None]]:
        return type(self), (self.fingerprint, self.result)

    def __deepcopy__(self, memo: object) -> Self:
        return self
