"""How each row's cells would have changed, had some been set: Pearl's three steps.

A number keeps its noise. A count or an ordered category keeps its quantile, which is drawn from
those that give the value seen. An unordered one keeps its level as often as the new odds allow.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jlingam.base.categories import Kind
from jlingam.graphs.effects import ancestors
from jlingam.graphs.equations import StructuralEquations
from jlingam.inference.effects.forward import Chance, Equation, level_at, run_forward
from jlingam.runtime.compiling import compiled
from jlingam.runtime.workarounds import sum_by
from jlingam.stats.distributions.bins import bin_probabilities, draw_from_bins
from jlingam.stats.distributions.counts import quantile_of

_AT_A_MASS = 1e-5  # in cells, which are rounded to 32 bits
_LONGEST_CENSORED_CHAIN = 3


def linear_changes(equations: StructuralEquations, shifts: Array, is_set: Array) -> Array:
    """Return `cell_changes` for equations that are known to be linear, and so need no cells."""
    changes = run_forward(equations, jnp.nan_to_num(shifts), is_set, None)
    return _unless_unknown(equations, changes, jnp.isnan(shifts), is_set)


def cell_changes(
    equations: StructuralEquations, cells: Array, shifts: Array, is_set: Array, key: Array
) -> Array:
    """Return the changes (m, n) in ``cells`` (m, n), if each that ``is_set`` (m,) moves.

    It moves by its ``shifts`` (m, n), which are 0 for the others. The ``key`` draws
    what a row does not show. A change is NaN if it rests on a missing cell. The derivative of a
    count or a level is that of its mean.
    """
    blocks, edges, is_missing = equations.blocks, equations.edges, jnp.isnan(cells)
    is_reached = ancestors(edges & ~is_set[:, None]) @ is_set & ~is_set
    lacks_a_cell = (edges | jnp.eye(len(edges), dtype=bool)) @ is_missing
    is_unknown = jnp.isnan(shifts) | (equations.is_nonlinear & is_reached)[:, None] & lacks_a_cell
    cells, shifts = jnp.nan_to_num(cells), jnp.nan_to_num(shifts)
    uniforms = jnp.moveaxis(_uniforms(key, *cells.T.shape), 0, -1)

    is_lost = jnp.abs(cells - equations.masses[:, None]) < _AT_A_MASS
    is_lost &= (equations.kinds == Kind.NUMBER)[:, None]
    unhidden = _with_hidden_values(equations, cells, is_lost, uniforms[:, 0])
    before = equations.terms_of(unhidden)
    # Where a term is its cell, the shift alone gives its change, and no offset costs it digits.
    is_plain = (equations.curvature == 0) & (equations.widths == 1)
    inputs = jnp.where(
        is_plain[blocks.owners, None],
        (shifts + (cells - unhidden))[blocks.owners] / equations.deviations[:, None],
        equations.terms_of(cells + shifts) - before,
    )

    def nonlinear_part(i: Array, changes: Array) -> Array:
        old, new = Equation(equations, i, before), Equation(equations, i, before + changes)
        return lax.cond(
            old.kind == Kind.NUMBER,
            lambda: new.curves - old.curves,
            lambda: _discrete_change(old, new, cells[i], uniforms[i]),
        )

    inputs = jnp.where(is_set[blocks.owners, None], inputs, 0)
    of_terms = run_forward(equations, inputs, ~is_reached, nonlinear_part)
    changes = _in_cells(equations, before, of_terms) + (unhidden - cells)
    floors, ceilings = (limit[:, None] - cells for limit in equations.limits.T)
    changes = jnp.clip(changes, jnp.minimum(floors, 0), jnp.maximum(ceilings, 0))
    changes = jnp.where(is_reached[:, None] & ~is_lost, changes, shifts)
    return _unless_unknown(equations, changes, is_unknown, is_set)


@compiled()
def changes_over_time(
    effects: Array,
    order: Array,
    equations: StructuralEquations | None,
    shifts: Array,
    is_set: Array,
    is_first: Array,
    cells: Array | None,
    key: Array,
) -> Array:
    """Return the changes (n, m) in a series: a shift where it is set, or else what causes pass on.

    The numbers are linear in their ``effects`` (m, c), and any other variables follow their
    ``equations``. For those, it takes the ``cells`` (n, m).
    Nothing carries over to a step that ``is_first`` (n,) in its recording.
    """
    m, c = effects.shape
    terms = None
    if equations is not None and cells is not None:
        terms = equations.terms_of(jnp.pad(cells.T, ((0, c - m), (0, 0))))[:m].T

    def advance(earlier: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        changes, usual = (jnp.pad(jnp.where(is_first[t], 0, past), (m, 0)) for past in earlier)
        if terms is not None:
            usual = usual.at[:m].set(jnp.nan_to_num(terms[t]))

        def update(changes: Array, i: Array) -> tuple[Array, None]:
            # An unknown change must not reach a variable that it has no edge to.
            of_parents = jnp.where(effects[i] != 0, changes, 0)
            passed_on = effects[i] @ of_parents
            if equations is not None and cells is not None:
                task = equations, i, usual, of_parents, cells[t, i], uniforms[t, i]
                is_discrete = equations.kinds[i] != Kind.NUMBER
                passed_on = lax.cond(is_discrete, lambda: _step_change(*task), lambda: passed_on)
            return changes.at[i].set(jnp.where(is_set[t, i], shifts[t, i], passed_on)), None

        changes = lax.scan(update, changes, order)[0]
        return (changes[: c - m], usual[: c - m]), changes[:m]

    uniforms, nothing = _uniforms(key, *shifts.shape), jnp.zeros(c - m)
    return lax.scan(advance, (nothing, nothing), jnp.arange(len(shifts)))[1]


def _step_change(
    equations: StructuralEquations,
    i: Array,
    terms: Array,
    changes: Array,
    cell: Array,
    uniforms: Array,
) -> Array:
    """Return the change in one step's discrete variable i, from its parents' ``changes`` (c,)."""
    scale = equations.units * equations.deviations
    old = Equation(equations, i, terms[:, None])
    new = Equation(equations, i, (terms + jnp.nan_to_num(changes) / scale)[:, None])
    change = _discrete_change(old, new, jnp.nan_to_num(cell)[None], uniforms[:, None])[0, 0]
    is_unknown = jnp.isnan(cell + changes.sum()) & changes.any()
    return jnp.where(is_unknown, jnp.nan, change * scale[i])


def _uniforms(key: Array, n: int, m: int) -> Array:
    """Return two draws for each cell (n, m, 2), which do not depend on the rows that follow."""
    return jax.random.uniform(key, (n, m, 2), minval=1e-6)


def _unless_unknown(
    equations: StructuralEquations, changes: Array, is_unknown: Array, is_set: Array
) -> Array:
    """Return the ``changes`` (m, n), with NaN in each that ``is_unknown`` and in all below it."""
    below = ancestors(equations.edges & ~is_set[:, None])
    return jnp.where(is_unknown | (below.astype(float) @ is_unknown > 0), jnp.nan, changes)


def _in_cells(equations: StructuralEquations, terms: Array, changes: Array) -> Array:
    """Return the changes (m, n) in cells that go with these ``changes`` in their ``terms``."""
    blocks, m = equations.blocks, len(equations.kinds)
    by_term = changes * (equations.deviations * (1 + blocks.slots))[:, None]
    on_a_line = sum_by(by_term, blocks.owners, m)
    has_steps = (equations.kinds != Kind.NUMBER) & (equations.kinds != Kind.TWO_PART)
    on_a_line += lax.stop_gradient(
        jnp.where(has_steps[:, None], jnp.rint(on_a_line) - on_a_line, 0)
    )
    old, new = (jax.vmap(equations.cell_of)(jnp.arange(m), t[:m]) for t in (terms, terms + changes))
    return jnp.where((equations.curvature == 0)[:, None], on_a_line, new - old)


def _with_hidden_values(
    equations: StructuralEquations, cells: Array, is_lost: Array, uniforms: Array
) -> Array:
    """Draw the values that a floor, a ceiling or a dropout hid, given each one's parents."""
    is_number = (equations.kinds == Kind.NUMBER)[:, None]
    at_floor, at_ceiling = (
        is_number & (jnp.abs(cells - limit[:, None]) < _AT_A_MASS) for limit in equations.limits.T
    )
    is_hidden, variables = at_floor | at_ceiling | is_lost, jnp.arange(len(cells))
    recorded = equations.terms_of(cells)

    def draw(i: Array, terms: Array) -> Array:
        mean, noise = Equation(equations, i, terms).predicted, equations.noise[i]
        below = bin_probabilities() @ (noise[:, None] < (recorded[i] - mean)[None])
        least, most = jnp.where(at_ceiling[i], below, 0), jnp.where(at_floor[i], below, 1)
        scores = ndtri(jnp.clip(least + (most - least) * uniforms[i], 1e-6, 1 - 1e-6))
        drawn = equations.cell_of(i, mean + draw_from_bins(noise, scores))
        drawn = jnp.where(at_floor[i], jnp.minimum(drawn, cells[i]), drawn)
        return jnp.where(at_ceiling[i], jnp.maximum(drawn, cells[i]), drawn)

    def draw_all(_: Array, filled: Array) -> Array:
        terms = equations.terms_of(filled)
        return jnp.where(is_hidden, lax.map(lambda i: draw(i, terms), variables), cells)

    return lax.cond(
        is_hidden.any(),
        lambda: lax.fori_loop(0, _LONGEST_CENSORED_CHAIN, draw_all, cells),
        lambda: cells,
    )


def _discrete_change(old: Equation, new: Equation, cells: Array, uniforms: Array) -> Array:
    """Return the change (w, n) in the terms of a variable that is no number."""
    is_still = (old.predictors == new.predictors).all(axis=0)
    drawn = _new_cells(*lax.stop_gradient((old, new, cells)), uniforms)
    change = jnp.where(is_still[None], 0, new.terms_for(drawn) - new.terms_for(cells))
    in_the_mean = new.expected() - old.expected()
    return lax.stop_gradient(change) + (in_the_mean - lax.stop_gradient(in_the_mean))


def _new_cells(old: Equation, new: Equation, cells: Array, uniforms: Array) -> Array:
    """Return the cells (n,) under the ``new`` parents, of rows that had these under the ``old``."""
    equations, i, _ = old
    first, second = uniforms
    is_amount = jnp.abs(cells - equations.masses[i]) >= _AT_A_MASS
    seen = jnp.where(old.kind == Kind.TWO_PART, is_amount, jnp.maximum(jnp.rint(cells), 0))

    def of_seen(by_level: Array) -> Array:
        return jnp.take_along_axis(by_level, seen.astype(int)[None], axis=0, mode="clip")[0]

    def of_a_count() -> Array:
        drawn = new.cells(Chance(quantile_of(seen, first, *old.count_law), second))
        # Far in a tail the quantile is lost to rounding, but a count still follows its mean.
        has_risen = new.predictors[0] > old.predictors[0]
        return jnp.where(has_risen, jnp.maximum(drawn, seen), jnp.minimum(drawn, seen))

    def of_levels() -> Array:
        was, now = old.probabilities, new.probabilities
        quantiles = of_seen(was.cumsum(axis=0)) - first * of_seen(was)
        fresh = draw_from_bins(equations.noise[i], ndtri(second))
        in_order = new.cells(
            Chance(quantiles, jnp.where(is_amount, old.amount_residuals(cells), fresh))
        )
        # A level stays with probability min(1, now / was), or goes to one whose chance has grown.
        gained = jnp.maximum(now - was, 0)
        stays = (first * of_seen(was) <= of_seen(now)) | ~gained.any(axis=0)
        unordered = jnp.where(stays, seen, level_at(second, gained))
        return jnp.where(old.kind == Kind.UNORDERED, unordered, in_order)

    return lax.cond(old.kind == Kind.COUNT, of_a_count, of_levels)
