"""Linear models with independent noise, and samples from them."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.checks import MOST_CELLS, as_key, check_count, check_function
from jlingam.base.labels import match_names, row_names
from jlingam.base.result import Result, static
from jlingam.base.status import concrete_only
from jlingam.graphs.dags import checked_graph
from jlingam.graphs.effects import has_cycle, path_sums
from jlingam.graphs.hidden import maximal, members_of
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.orders import topological_order
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import floats, full_precision
from jlingam.runtime.recording import is_built_in, snapshot
from jlingam.simulate.flaws import Flaw
from jlingam.simulate.noise import Law, laplace


class Model(Result):
    """The equations x = offset + adjacency @ x + loadings @ hidden + noise_scale * noise.

    Make one with `model`. With loops, x is their equilibrium.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the direct effect of j on i. Any loops are stable.
        noise_scale: (m,), the standard deviation of each variable's own noise.
        offset: (m,).
        loadings: (m, hidden), the effects of hidden causes of variance 1.
        noise: one law for all, or one for each variable and then each hidden cause.
    """

    adjacency: Array
    noise_scale: Array
    offset: Array
    loadings: Array
    noise: Law | tuple[Law, ...] = static()

    @property
    @full_precision
    def mixing(self) -> Array:
        """(m, m + hidden), the total effect of each unit noise on each variable."""
        identity = jnp.broadcast_to(jnp.eye(self.adjacency.shape[-1]), self.adjacency.shape)
        direct = jnp.concatenate([self.noise_scale[..., None] * identity, self.loadings], axis=-1)
        return direct + path_sums(self.adjacency) @ direct

    @full_precision
    def cumulants(self, order: int, noise_cumulants: ArrayLike) -> Array:
        """Return the exact cumulant tensor (m, ..., m) of an ``order`` of at least 2.

        ``noise_cumulants`` is the unit noises' cumulant of that order: one number, or one for each
        variable and then each hidden cause.
        """
        check_count("order", order, 2)
        check_count(
            "The tensor's size", self.adjacency.shape[-1] ** min(order, 64), most=MOST_CELLS
        )
        _require_one(self)
        mixing = self.mixing
        tensor = jnp.broadcast_to(jnp.asarray(noise_cumulants, dtype=float), mixing.shape[1:])
        for _ in range(order - 1):
            tensor = jnp.einsum("...s,is->...is", tensor, mixing)
        return tensor @ mixing.T

    def graph(self) -> MixedFit:
        """Return the true graph. A hidden cause whose effects lie inside another's is left out."""
        _require_one(self)
        columns = np.asarray(self.loadings).T
        columns = columns[np.count_nonzero(columns, axis=1) > 1]
        causes = members_of(columns != 0)
        graph = MixedFit.from_edges(self.adjacency, maximal(causes), feedback=True)
        loadings = np.zeros_like(graph.hidden, columns.dtype)
        for k, members in enumerate(graph.multidirected):
            loadings[k] = columns[causes.index(members)]
        return dataclasses.replace(graph, loadings=jax.device_put(loadings.T))


def model(
    adjacency: ArrayLike,
    *,
    noise: Law | Sequence[Law] = laplace,
    noise_scale: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    loadings: ArrayLike | None = None,
) -> Model:
    """Describe a model; the arguments are the attributes of `Model`, and numbers broadcast."""
    matrix, _, _, names = checked_graph(adjacency, None, feedback=True)
    m = len(matrix)

    def by_label(name: str, value: ArrayLike) -> Array:
        places = match_names(row_names(value), names, name)
        values = jnp.asarray(value, dtype=float)
        return values if places is None else values[places]

    hidden = jnp.zeros((m, 0)) if loadings is None else by_label("loadings", loadings)
    if hidden.ndim != 2 or len(hidden) != m:
        raise ValueError(f"loadings must have shape ({m}, hidden causes), not {hidden.shape}.")
    laws = tuple(noise) if isinstance(noise, Sequence) and not isinstance(noise, str) else noise
    if isinstance(laws, tuple) and len(laws) != m + hidden.shape[1]:
        raise ValueError(f"noise must be one law or {m + hidden.shape[1]}, not {len(laws)}.")
    for law in laws if isinstance(laws, tuple) else [laws]:
        check_function("noise", law, "jlingam.simulate.laplace")

    def per_variable(name: str, value: ArrayLike) -> Array:
        values = by_label(name, value)
        if values.shape not in ((), (m,)):
            raise ValueError(f"{name} must be one number or {m}; its shape is {values.shape}.")
        return jnp.broadcast_to(values, (m,))

    return Model(
        adjacency=matrix,
        noise_scale=per_variable("noise_scale", noise_scale),
        offset=per_variable("offset", offset),
        loadings=hidden,
        noise=laws,
    )


def as_model(source: Model | ArrayLike) -> Model:
    """Return a model as it is, or an adjacency matrix as a model with Laplace noise."""
    return source if isinstance(source, Model) else model(source)


def sample(key: Array, source: Model | ArrayLike, n: int, *, flaws: Sequence[Flaw] = ()) -> Array:
    """Draw a table (n, m) from a model, or from an adjacency matrix with Laplace noise.

    Each of ``flaws``, such as ``bent()``, changes every variable's equation in turn.

    Example:
        >>> sample(jax.random.key(0), jnp.array([[0.0, 0.0], [2.0, 0.0]]), 100).shape
        (100, 2)
    """
    check_count("n", n)
    key = as_key(key)
    source = as_model(source)
    _require_one(source)
    check_count("n times the number of variables", int(n) * len(source.adjacency), most=MOST_CELLS)
    if flaws:
        refuse_loops(source.adjacency, "flaws")
    noise = jax.tree.map(lambda law: _current_law(law, key, n), source.noise, is_leaf=callable)
    table = _sample(key, dataclasses.replace(source, noise=noise), n, current_flaws(flaws, key, n))
    _check_no_nan(table)
    return table


@concrete_only
def _check_no_nan(table: Array) -> None:
    if np.isnan(np.asarray(table)).any():
        raise ValueError("The sample holds NaN, from a noise law, a flaw or the model's numbers.")


@concrete_only
def refuse_loops(adjacency: Array, what: str) -> None:
    """Refuse a model with loops, for ``what`` makes its equations nonlinear."""
    if has_cycle(np.asarray(adjacency) != 0):
        raise ValueError(
            f"A model with loops takes no {what}: its equations might then have no equilibrium."
        )


def current_flaws(flaws: Sequence[Flaw], key: Array, n: int) -> tuple[Flaw, ...]:
    """Check a caller's ``flaws``, and record them as they are now."""
    if not isinstance(flaws, list | tuple) or not all(map(callable, flaws)):
        raise ValueError("flaws must be a list, such as [jlingam.simulate.bent()].")
    return tuple(snapshot(flaw, key, 0, floats(n), floats(n), keyed="A flaw") for flaw in flaws)


def shuffle(key: Array, source: Model) -> Model:
    """Permute the variables at random, so that their positions say nothing of their order."""
    _require_one(source)
    if isinstance(source.noise, tuple):
        raise ValueError("shuffle needs one law for all variables; combine several with one_of.")
    order = jax.random.permutation(key, len(source.adjacency))
    return dataclasses.replace(
        source,
        adjacency=source.adjacency[order][:, order],
        noise_scale=source.noise_scale[order],
        offset=source.offset[order],
        loadings=source.loadings[order],
    )


def _require_one(source: Model) -> None:
    if source.adjacency.ndim != 2:
        raise ValueError("This needs one model. For a batch of them, use jax.vmap.")


@dataclasses.dataclass(frozen=True)
class _FixedLengthLaw:
    """A law that was recorded for one number of draws."""

    draw: Callable[[Array], Array]

    def __call__(self, key: Array, n: int) -> Array:
        return self.draw(key)


def _current_law(law: Law, key: Array, n: int) -> Law:
    """Take a `snapshot` of a law, for ``n`` draws."""
    if is_built_in(law):
        return law
    return _FixedLengthLaw(snapshot(lambda key: law(key, n), key, keyed="The noise law"))


@compiled("n", "flaws")
def _sample(key: Array, source: Model, n: int, flaws: tuple[Flaw, ...]) -> Array:
    mixing = source.mixing
    laws = source.noise
    keys = jax.random.split(key, mixing.shape[1])
    if isinstance(laws, tuple):
        noise = jnp.stack([law(key, n) for law, key in zip(laws, keys, strict=True)])
    else:
        noise = jax.vmap(lambda key: laws(key, n))(keys)
    if flaws:
        m = len(mixing)
        errors = source.noise_scale[:, None] * noise[:m] + source.loadings @ noise[m:]
        return solve_with_flaws(jax.random.fold_in(key, len(keys)), source, errors, flaws)
    mean = source.offset + path_sums(source.adjacency) @ source.offset
    return (mixing @ noise).T + mean[None, :]


@compiled("flaws")
def solve_with_flaws(
    key: Array, source: Model, errors: Array, flaws: tuple[Flaw, ...], cut: Array | None = None
) -> Array:
    """Return the table (n, m) that solves the flawed equations, given their ``errors`` (m, n).

    Where ``cut`` (m, n) is true, a variable has no parents.
    """
    keys = jax.random.split(key, (len(errors), len(flaws)))

    def solve(columns: Array, i: Array) -> tuple[Array, None]:
        inherited = source.adjacency[i] @ columns
        if cut is not None:
            inherited = jnp.where(cut[i], 0, inherited)
        mean, error = source.offset[i] + inherited, errors[i]
        for k, flaw in enumerate(flaws):
            mean, error = flaw(keys[i, k], i, mean, error)
        return columns.at[i].set(mean + error), None

    order, is_dag = topological_order(source.adjacency)
    return jnp.where(is_dag, jax.lax.scan(solve, jnp.zeros_like(errors), order)[0].T, jnp.nan)
