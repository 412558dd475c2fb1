"""Average effects in a population that is drawn from a fit's equations, and so needs no data."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax
from jax.scipy.special import ndtr

from jlingam.base.categories import Kind
from jlingam.graphs.effects import ancestors
from jlingam.graphs.equations import StructuralEquations
from jlingam.inference.effects.forward import Chance, Equation, run_forward
from jlingam.inference.effects.questions import Question
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import Numbers, namespace
from jlingam.stats.distributions.bins import bin_probabilities, draw_from_bins
from jlingam.stats.distributions.scales import shifted_log

BATCHES = 16  # of rows, which are together one Sobol sequence
_ROWS = 4096  # in each
# In standard deviations. A smaller step would change a count or a level in too few of the rows.
_LEAST_STEP = 0.25
_FEWEST_MODELS = 128  # in a compiled program; the rest is padding, which costs nothing


class Model(NamedTuple):
    """Equations with their hidden causes, or a stack of them."""

    equations: StructuralEquations
    loadings: Array | None  # (m, k) in the data's units


def average_changes(models: Model, question: Question, batches: np.ndarray | int = 0) -> Numbers:
    """Return the mean changes (..., k, w + 1) in the effect, under a stack (...) of ``models``.

    The last axis has the change in each level's probability; for a number or a count, the second
    entry has that in its mean. Each model takes its one of the ``batches`` (...) of rows.
    """
    xp, equations = namespace(models, question), models.equations
    stack, m = equations.units.shape[:-1], equations.units.shape[-1]
    origins = xp.asarray(equations.origins)[..., question.cause, None, None, :]
    settings = xp.broadcast_to(question.settings, (*stack, *question.settings.shape))
    settings = settings - origins[..., 0] - origins[..., 1]  # in 64 bits, if they are known
    steps, batches = (xp.broadcast_to(each, stack) for each in (question.step, batches))
    count = int(np.prod(stack))
    padding = max(_FEWEST_MODELS, 1 << (count - 1).bit_length()) - count

    def flattened(leaf: Numbers) -> Numbers:
        rows = xp.asarray(leaf).reshape(count, *leaf.shape[len(stack) :])
        return xp.concatenate([rows, xp.zeros((padding, *rows.shape[1:]), rows.dtype)])

    tasks = jax.tree.map(flattened, (models, settings, steps, batches))
    hidden = 0 if models.loadings is None else models.loadings.shape[-1]
    changes = _average_changes(
        *tasks, question.cause, question.effect, _scores(2 * m + hidden, jnp.result_type(float))
    )
    return namespace(changes).asarray(changes)[:count].reshape(*stack, *changes.shape[1:])


@functools.lru_cache(2)
def _scores(count: int, dtype: np.dtype) -> Array:
    """Return standard normal draws (batches, count, rows), which are spread evenly."""
    uniforms = scipy.stats.qmc.Sobol(count, seed=0).random(BATCHES * _ROWS).clip(1e-7, 1 - 1e-7)
    scores = scipy.special.ndtri(uniforms).reshape(BATCHES, _ROWS, count).swapaxes(1, 2)
    with jax.core.eval_context():  # no traced value may be kept
        return jax.device_put(np.ascontiguousarray(scores, dtype))


@compiled()
def _average_changes(
    models: Model,
    settings: Array,
    steps: Array,
    batches: Array,
    cause: Array,
    effect: Array,
    scores: Array,
) -> Array:
    def of_model(task: tuple[Model, Array, Array, Array]) -> Array:
        model, settings, step, batch = task
        nothing = jnp.zeros((len(settings), model.equations.constants.shape[1] + 1))
        reach = ancestors(model.equations.edges)
        return lax.cond(
            reach[effect, cause],
            lambda: _mean_changes(model, (cause, effect), settings, step, reach, scores[batch]),
            lambda: nothing,
        )

    return lax.map(of_model, (models, settings, steps, batches))


def _mean_changes(
    model: Model,
    pair: tuple[Array, Array],
    settings: Array,
    step: Array,
    reach: Array,
    scores: Array,
) -> Array:
    """Return one model's `average_changes` (k, w + 1), for settings less the cause's origin."""
    equations, (cause, effect) = model.equations, pair
    m, blocks = len(reach), equations.blocks
    variables, noises = jnp.arange(m), _noises(model, scores)
    is_below = reach[:, cause] & (variables != cause)
    matters = (reach[effect] | reach[cause]).at[effect].set(True)

    def nonlinear_part(i: Array, terms: Array) -> Array:
        equation = Equation(equations, i, terms)

        def drawn() -> Array:
            chance = Chance(ndtr(scores[i]), draw_from_bins(equations.noise[i], scores[m + i]))
            return equation.terms_for(equation.cells(chance))

        # The effect itself is not drawn, since its mean is known.
        branches = (lambda: equation.curves), equation.expected, drawn
        return lax.switch((equation.kind != Kind.NUMBER) * (1 + (i != effect)), branches)

    is_skipped = ~matters | (is_below & equations.is_nonlinear)
    usual = run_forward(equations, noises, is_skipped, nonlinear_part)

    def outcome(cells: Array) -> Array:
        """Return the effect's cell or its levels' probabilities (w, n), if the cause is set."""
        wanted = equations.terms_of(jnp.zeros((m, len(cells))).at[cause].set(cells))
        inputs = jnp.where((blocks.owners == cause)[:, None], wanted, usual)
        inputs = jnp.where(is_below[blocks.owners, None], noises, inputs)
        terms = run_forward(equations, inputs, ~(is_below & matters), nonlinear_part)
        first = jnp.clip(equations.cell_of(effect, terms[effect]), *equations.limits[effect])
        return _unstandardised(equations, effect, terms).at[0].set(first)

    natural = _cells_from_terms(equations, cause, usual)
    unit = equations.units[cause]
    is_category = (equations.kinds == Kind.UNORDERED) | (equations.kinds == Kind.ORDERED)

    def compare(pair: Array) -> Array:
        cells = jnp.where(jnp.isnan(pair)[:, None], natural[None], pair[:, None] / unit)
        # A yes/no variable has only one step.
        width = jnp.where(
            is_category[cause], 1, _step_width(equations, cause, natural, step / unit)
        )
        middle = jnp.where(is_category[cause], 0.5, natural + step / unit / 2)
        stepped = jnp.stack([middle - width / 2, middle + width / 2])
        low, high = lax.map(outcome, jnp.where(step != 0, stepped, cells))
        return jnp.mean((high - low) / jnp.where(step != 0, width * unit, 1)[None], axis=1)

    changes = lax.map(compare, settings)
    changes *= jnp.where(is_category[effect], 1, equations.units[effect])
    return jnp.concatenate([-changes.sum(axis=1, keepdims=True), changes], axis=1)


def _unstandardised(equations: StructuralEquations, i: Array, terms: Array) -> Array:
    """Return those of the ``terms`` (d, n) that are variable i's (w, n), with zeros for padding."""
    places, used = equations.blocks.places[i], equations.blocks.used[i]
    values = equations.means[places, None] + equations.deviations[places, None] * terms[places]
    return values * used[:, None]


def _cells_from_terms(equations: StructuralEquations, i: Array, terms: Array) -> Array:
    """Return variable i's cells (n,), given all the ``terms`` (d, n)."""
    indicators = _unstandardised(equations, i, terms)
    levels = jnp.rint((1 + jnp.arange(len(indicators))) @ indicators)
    return jnp.where(equations.widths[i] > 1, levels, equations.cell_of(i, terms[i]))


def _step_width(equations: StructuralEquations, i: Array, cells: Array, step: Array) -> Array:
    """Return the ``step``, or for each row (n,) the least that can be measured, on its scale."""
    log_slope = shifted_log(cells[None], equations.anchor[i][None], equations.curvature[i][None])[1]
    return jnp.maximum(step, _LEAST_STEP * equations.deviations[i] * jnp.exp(-log_slope[0]))


def _noises(model: Model, scores: Array) -> Array:
    """Return what the numbers' terms have beside their parents' effects, and then zeros: (d, n).

    Hidden causes tie the noises together by a Gaussian copula.
    """
    equations, loadings = model
    m, mixed = len(equations.kinds), scores[: len(equations.kinds)]
    if loadings is not None:
        deviations = jnp.sqrt(equations.noise**2 @ bin_probabilities() + 1e-12)
        shared = loadings / (equations.units * equations.deviations[:m] * deviations)[:, None]
        shared /= jnp.sqrt(jnp.maximum(jnp.sum(shared**2, axis=1, keepdims=True), 1))
        unshared = jnp.sqrt(jnp.maximum(1 - jnp.sum(shared**2, axis=1, keepdims=True), 0))
        mixed = shared @ scores[2 * m :] + unshared * mixed
    noises = equations.constants[:, :1] + draw_from_bins(equations.noise, mixed)
    noises = jnp.where((equations.kinds == Kind.NUMBER)[:, None], noises, 0)
    return jnp.pad(noises, ((0, len(equations.means) - m), (0, 0)))
