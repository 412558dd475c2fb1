"""The effects that are open: those that differ among models which fit exactly as well."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.graphs.effects import equilibrium_effects, path_sums
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import namespace

_TOLERANCE = 1e-3  # relative; equivalent models agree on any other effect but for rounding


def all_models(adjacency: Array, equivalents: Array | None) -> Array:
    """Stack a model (..., m, m) and any ``equivalents``: (..., 1 + q, m, m)."""
    xp = namespace(adjacency, equivalents)
    first = xp.asarray(adjacency)[..., None, :, :]
    return first if equivalents is None else xp.concatenate([first, equivalents], axis=-3)


@compiled()
def effects_in_each_model(adjacency: Array, equivalents: Array | None) -> tuple[Array, Array]:
    """Return the direct and the total effects (..., 1 + q, m, m) of a model and its equivalents.

    An effect that only rounding sets apart from an earlier model's gets that model's value, so
    that an effect is open exactly where its values are unequal.
    """
    models = all_models(adjacency, equivalents)
    # Paths may cancel, so the rounding of a total effect goes with the sizes of its terms.
    onward = jnp.abs(path_sums(models)) + jnp.broadcast_to(jnp.eye(models.shape[-1]), models.shape)
    sizes = jnp.abs(models)
    return _merged(models, sizes), _merged(equilibrium_effects(models), onward @ sizes)


def _merged(values: Array, sizes: Array) -> Array:
    """Replace each of ``values`` (..., q, m, m) by the first that is close, given their sizes."""
    gaps = jnp.abs(values[..., :, None, :, :] - values[..., None, :, :, :])
    allowed = _TOLERANCE * jnp.maximum(sizes[..., :, None, :, :], sizes[..., None, :, :, :])
    return jnp.take_along_axis(values, jnp.argmax(gaps <= allowed, axis=-3), axis=-3)


@compiled()
def open_effects(adjacency: Array, equivalents: Array | None) -> tuple[Array, Array]:
    """Mark the direct and the total effects (..., m, m) that are open."""
    direct, total = effects_in_each_model(adjacency, equivalents)
    return direct.max(axis=-3) > direct.min(axis=-3), total.max(axis=-3) > total.min(axis=-3)


def distinct(values: Array | np.ndarray) -> list[float]:
    """List the distinct ``values`` (q,) of one effect, in the order of the models."""
    return list(dict.fromkeys(np.asarray(values).tolist()))
