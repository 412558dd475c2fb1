"""Models with hidden causes or loops that fit exactly as well as a given one.

In (I - B) x = diag(d) e + L h, non-Gaussian data fix the sources' mixing matrix, but not which
source is the noise of which variable. So a cycle can be reversed (Lacerda et al. 2008), and a
hidden cause can be exchanged with the noise of one of its children (Hoyer et al. 2008).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.graphs.effects import ancestors, is_stable
from jlingam.graphs.orders import assign_rows
from jlingam.runtime.lanes import select

_MOST_CYCLES = 64  # to reverse in one model, or one a variable if that is more


class _Model(NamedTuple):
    """The equations W x = diag(d) e + L h, each at any scale."""

    unmixing: Array  # (m, m), W
    noise_scales: Array  # (m,), d
    loadings: Array  # (m, k), L
    sources: Array  # (m + k,), the first model's numbers for e and h

    @property
    def adjacency(self) -> Array:
        return _off_diagonal(0 - self.unmixing)

    @property
    def size(self) -> Array:
        """The number of edges and loadings, plus m. No order of the rows changes it."""
        return jnp.count_nonzero(self.unmixing) + jnp.count_nonzero(self.loadings)


def most_stable(adjacency: Array) -> Array:
    """Return the ``rows`` (m,) for which ``(I - B)[rows]`` has the largest product of |diagonal|.

    No cycle of that model has a gain above 1 in size. A DAG keeps its rows.
    """
    return _largest_diagonal(jnp.eye(len(adjacency), dtype=adjacency.dtype) - adjacency)


def exchange_with_noise(effects: Array, noise_scales: Array, child: Array, cause: Array) -> Array:
    """Return [B, L] (m, m + k) with a hidden ``cause`` and its ``child``'s noise exchanged."""
    m, s = effects.shape
    if s == m:
        return effects
    model = _Model(jnp.eye(m) - effects[:, :m], noise_scales, effects[:, m:], jnp.arange(s))
    moved = _reorder(_exchange(model, child, cause, 0), jnp.arange(m))
    return jnp.hstack([moved.adjacency, moved.loadings])


def equivalent_models(
    adjacency: Array,
    noise_scales: Array,
    loadings: Array,
    tolerance: ArrayLike,
    feedback: bool,
    count: int,
    is_allowed: Callable[[Array, Array], ArrayLike] = lambda edges, loads: True,
) -> Array:
    """Return the adjacency matrices (count, m, m) of the models that fit exactly as well.

    The given model is first, and copies of it pad the stack. Those that are one move from it come
    next, then those that are one move from them. None has more edges and loadings, since its
    strengths would have to cancel exactly to give a sparser model's data.

    Args:
        adjacency: (m, m), B, of standardised variables.
        noise_scales: (m,), d.
        loadings: (m, k), L, which zero columns may pad.
        tolerance: an entry that an exchange leaves smaller than this is zero.
        feedback: whether a model may have cycles, if it is stable.
        count: the most models to return.
        is_allowed: whether a prior admits the masks of edges (m, m) and of loadings (m, k).
    """
    m = len(adjacency)
    if not loadings.shape[1]:
        return equivalent_models(
            *(adjacency, noise_scales, jnp.zeros((m, 1), adjacency.dtype), tolerance, feedback),
            count,
            lambda edges, loads: is_allowed(edges, loads[:, :0]),
        )
    k = loadings.shape[1]
    identity = jnp.eye(m, dtype=adjacency.dtype)
    given = _Model(identity - adjacency, noise_scales, loadings, jnp.arange(m + k))

    def keep_if_new(models: _Model, found: Array, model: _Model) -> tuple[_Model, Array]:
        is_new = (models.sources[:, :m] != model.sources[None, :m]).any(axis=1).all()
        B = model.adjacency
        is_valid = is_stable(B) & (feedback or ~_on_cycles(B).any())
        keep = is_new & is_valid & is_allowed(B != 0, model.loadings != 0)
        stacked = jax.tree.map(lambda leaf: leaf[None], model)
        return select(keep & (jnp.arange(count) == found), stacked, models), found + keep

    def add_neighbours(state: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
        models, found, visited = state
        model = jax.tree.map(lambda leaf: leaf[visited], models)
        is_sparse = _sizes_after_exchanges(model, tolerance) <= given.size
        moves = (is_sparse & (model.loadings != 0)).ravel()
        if feedback:
            reversals, may_be_stable = _reversals(model.adjacency)
            moves = jnp.concatenate([moves, may_be_stable])

        def try_move(state: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
            models, found, moves = state
            move = jnp.argmax(moves)
            moved, rows = _exchange(model, move // k, move % k, tolerance), jnp.arange(m)
            if feedback:
                is_exchange = move < m * k
                rows = select(
                    is_exchange, _largest_diagonal(moved.unmixing), reversals[move - m * k]
                )
                moved = select(is_exchange, moved, model)
            return *keep_if_new(models, found, _reorder(moved, rows)), moves.at[move].set(False)

        models, found, _ = lax.while_loop(
            lambda state: state[2].any() & (state[1] < count), try_move, (models, found, moves)
        )
        return models, found, visited + 1

    # A loop that does not start costs nothing under vmap either, unlike a branch.
    has_moves = (loadings != 0).any() | (_on_cycles(adjacency).any() if feedback else False)
    copies = jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), given)
    models, _, _ = lax.while_loop(
        lambda state: has_moves & (state[2] < state[1]) & (state[1] < count),
        add_neighbours,
        (copies, jnp.int32(1), jnp.int32(0)),
    )
    return jax.vmap(lambda model: model.adjacency)(models)


def _exchange(model: _Model, child: Array, cause: Array, tolerance: ArrayLike) -> _Model:
    """Make a hidden ``cause`` the noise of its ``child``, by eliminating it from the other rows."""
    m, k = model.loadings.shape
    is_child, is_cause = jnp.arange(m) == child, jnp.arange(k) == cause
    column = model.loadings[:, cause]
    ratios = jnp.where(is_child | (column == 0), 0, column / column[child])

    def eliminate(matrix: Array) -> Array:
        change = ratios[:, None] * matrix[child][None, :]
        return jnp.where((change != 0) & (jnp.abs(matrix - change) < tolerance), 0, matrix - change)

    noise = jnp.where(is_child, model.noise_scales, 0)
    places = jnp.stack([child, m + cause])
    return _Model(
        eliminate(model.unmixing),
        jnp.where(is_child, column, model.noise_scales),
        eliminate(jnp.where(is_cause[None, :], noise[:, None], model.loadings)),
        model.sources.at[places].set(model.sources[places[::-1]]),
    )


def _sizes_after_exchanges(model: _Model, tolerance: ArrayLike) -> Array:
    """Return the size (m, k) of the model after each exchange of a child and a hidden cause."""
    m, k = model.loadings.shape

    def of_child(child: Array) -> Array:
        return jax.vmap(lambda cause: _exchange(model, child, cause, tolerance).size)(jnp.arange(k))

    return lax.map(of_child, jnp.arange(m))


def _reorder(model: _Model, rows: Array) -> _Model:
    """Make the equation ``rows[i]`` that of variable i, with a coefficient of 1."""
    unmixing = model.unmixing[rows]
    diagonal = jnp.diag(unmixing)
    return _Model(
        unmixing / diagonal[:, None],
        model.noise_scales[rows] / diagonal,
        model.loadings[rows] / diagonal[:, None],
        model.sources.at[: len(rows)].set(model.sources[rows]),
    )


def _largest_diagonal(unmixing: Array) -> Array:
    """Return the order of the rows (m,) with the largest product of |diagonal|."""
    sizes = jnp.abs(jnp.nan_to_num(unmixing))
    return lax.cond(
        _on_cycles(_off_diagonal(unmixing)).any(),
        lambda: assign_rows(-jnp.log(jnp.maximum(sizes, 1e-30))),
        lambda: jnp.arange(len(unmixing)),
    )


class _Paths(NamedTuple):
    """Paths from effect to cause. Each starts at its lowest variable, so a cycle is found once."""

    rows: Array  # (paths, m), the order of the equations that reverses each
    first: Array  # (paths,)
    last: Array  # (paths,)
    gain: Array  # (paths,), the product of its strengths; 0 for no path


def _reversals(adjacency: Array) -> tuple[Array, Array]:
    """Return the rows (cycles, m) that reverse the strongest cycles, and which could be stable.

    A stable model has det(I - B) > 0, and reversing a cycle divides that by minus its gain.
    """
    m = len(adjacency)
    width, variables = max(m, _MOST_CYCLES), jnp.arange(m, dtype=jnp.int32)[None, :]
    loops = jnp.where(_on_cycles(adjacency), adjacency, 0)

    def is_closed(paths: _Paths) -> Array:
        return (paths.last == paths.first) & (paths.rows != variables).any(axis=1)

    def extend(paths: _Paths) -> _Paths:
        closed = is_closed(paths)
        is_free = (paths.rows == variables) & (variables >= paths.first[:, None])
        steps = jnp.where(
            closed[:, None], variables == paths.last[:, None], is_free * loops[paths.last]
        )
        gains = (paths.gain[:, None] * steps).ravel()
        strongest = lax.top_k(jnp.abs(gains), width)[1]
        path, cause = strongest // m, strongest % m
        is_step = ~closed[path, None] & (variables == cause[:, None])
        rows = jnp.where(is_step, paths.last[path, None], paths.rows[path])
        return _Paths(rows, paths.first[path], cause, gains[strongest])

    # Each step uses up a variable, so there are at most m.
    starts = jnp.arange(width, dtype=jnp.int32)
    paths = lax.while_loop(
        lambda paths: ((jnp.abs(paths.gain) > 0) & ~is_closed(paths)).any(),
        extend,
        _Paths(jnp.tile(variables, (width, 1)), starts, starts, (starts < m).astype(loops.dtype)),
    )
    return paths.rows, paths.gain < 0


def _on_cycles(adjacency: Array) -> Array:
    """Mark the edges (m, m) that lie on a cycle."""
    return (adjacency != 0) & ancestors(adjacency).T


def _off_diagonal(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
