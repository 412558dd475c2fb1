"""What the searches over mixed graphs share."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from jlingam.base.status import Status, is_traced
from jlingam.data.checks import Data
from jlingam.data.table import Table
from jlingam.graphs.fit import finished
from jlingam.graphs.mixed import Members, MixedFit
from jlingam.runtime.compiling import is_staging


def require_concrete(X: Data, method: str) -> None:
    """Refuse to run a Python-driven search under a transform."""
    if is_traced(X) or is_staging():
        raise ValueError(
            f"{method} searches from Python, so it cannot run under jit or vmap. jlingam.sweep and "
            "jlingam.bootstrap run it as it is."
        )


def mixed_fit(
    table: Table, effects: np.ndarray, multidirected: Iterable[Members], status: Status, method: str
) -> MixedFit:
    """Package standardised ``effects`` (m, m) and the hidden causes."""
    scale = np.asarray(table.scale, np.float64)
    fit = MixedFit.from_edges(effects * scale[:, None] / scale[None, :], multidirected)
    fit = dataclasses.replace(fit, status=jax.device_put(np.int32(status)))
    return finished(fit, table.names, method)
