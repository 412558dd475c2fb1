"""The measures that the DirectLiNGAM search takes, and the checks of a caller's own."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import floats
from jlingam.runtime.recording import closure, is_built_in
from jlingam.stats.dependence.measures import likelihood_ratio, tanh_correlation

Measure = Callable[..., object]

_PROBE_ROWS = 64

raw_tanh_correlation = partial(tanh_correlation, standardize=False)


def accepts_weights(measure: Measure) -> bool:
    """Tell whether a measure can read a resample as weighted rows."""
    return measure is likelihood_ratio or measure is tanh_correlation


def checked_measure(measure: Measure) -> Measure:
    """Return `likelihood_ratio` for a mere wrapper of it, and refuse any other function of it.

    A caller's measure is given a variable and a residual, between which that ratio is always zero.
    So such a measure shows itself by its values: they vary only where the ratio does.
    """
    if is_built_in(measure):
        return measure
    try:
        values = _values_on_probes(measure)
    except Exception:  # it may read traced values, or suit the table's length only
        return measure  # a real fault is raised again on the table
    if not np.ptp(values[:3]) < 1e-3 * np.ptp(values):
        return measure
    if np.allclose(values, _values_on_probes(likelihood_ratio), atol=1e-5):
        return likelihood_ratio
    raise ValueError(
        "A measure is given a variable and a residual, between which the likelihood ratio is "
        "always zero. Pass measure=jlingam.stats.likelihood_ratio itself, or for a density of "
        "your own use discover with score=."
    )


def _values_on_probes(measure: Measure) -> np.ndarray:
    """Return a measure (5,) of fixed pairs, of which the first three have a likelihood ratio of 0.

    Two are uncorrelated and one is exchangeable. The last two are a cause and its effect.
    """
    rows = np.random.default_rng(0).exponential(size=(2, _PROBE_ROWS))
    x, noise = rows - rows.mean(axis=1, keepdims=True)
    effect = x + noise
    residual = x - effect * (x @ effect) / (effect @ effect)
    halves = np.append(x[::2], effect[::2]), np.append(effect[::2], x[::2])
    pairs = [(x, noise - x * (x @ noise) / (x @ x)), (effect, residual), halves]
    pairs += [(x, effect), (effect, x)]
    recorded = _closure_of(measure, _PROBE_ROWS)
    with jax.ensure_compile_time_eval():  # the pairs are known even under jit
        return np.asarray(_map_pairs(recorded, np.array(pairs)))


@compiled()
def _map_pairs(recorded: Partial, pairs: Array) -> Array:
    return jax.vmap(recorded)(pairs[:, 0], pairs[:, 1])


def recorded_measure(measure: Measure, rows: int) -> Partial | None:
    """Return a caller's measure as it is now, for vectors of so many ``rows``; else ``None``."""
    return None if is_built_in(measure) else _closure_of(measure, rows)


def _closure_of(measure: Measure, rows: int) -> Partial:
    recorded, result = closure(partial(dependence, measure), floats(rows), floats(rows))
    if result.shape:
        raise ValueError(f"measure must return one number, not the shape {result.shape}.")
    return recorded


def dependence(measure: Measure, x: Array, residual: Array) -> Array:
    """Return a ``measure`` of two vectors as one float, even if it is a test's result."""
    value = measure(x, residual)
    return jnp.asarray(getattr(value, "statistic", value), dtype=float)
