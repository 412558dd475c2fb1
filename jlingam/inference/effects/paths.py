"""The strongest paths of a total effect, and how far to trust each."""

import jax
import numpy as np
from jax import Array

from jlingam.base.labels import Variable
from jlingam.base.result import Result, static
from jlingam.graphs.fit import Fit, mean_effects, variable_at
from jlingam.graphs.paths import Step, strongest_paths
from jlingam.graphs.queries import nonlinear_edges
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.runtime.staging import unless_zero

MOST_PATHS = 10
_WORST_FIRST = (Standing.HIDDEN_CAUSE, Standing.UNCERTAIN, Standing.CAUTION, Standing.BELIEVE)


class Path(Result):
    """One directed path of the fit.

    Attributes:
        strength: the product of its edges' strengths; with groups, (groups,).
        frequency: the fraction of resamples that have all its edges.
        variables: from the cause to the effect.
        conclusion: the worst that the analysis reached for any of its edges.
        is_linear: false if any of them is no line, so that ``strength`` says little.
    """

    strength: Array
    frequency: Array
    variables: tuple[Variable, ...] = static()
    conclusion: str = static()
    is_linear: bool = static(default=True)


def paths_between(
    fit: Fit, samples: Fit, pair: tuple[int, int], delays: range, verdicts: np.ndarray
) -> tuple[Path, ...]:
    """Return the strongest paths of a (cause, effect) that take any of these ``delays``.

    ``verdicts`` (m, c) has each edge's `Verdict`.
    """
    effects = np.asarray(mean_effects(fit))
    starts = [delay * len(effects) + pair[0] for delay in delays]
    found = [(k, path) for k in starts for path in strongest_paths(effects, k, pair[1], MOST_PATHS)]
    found.sort(key=lambda entry: -abs(effects[*np.transpose(entry[1])].prod()))
    return tuple(_path(path, start, fit, samples, verdicts) for start, path in found[:MOST_PATHS])


def _path(steps: list[Step], cause: int, fit: Fit, samples: Fit, verdicts: np.ndarray) -> Path:
    """Describe the path from ``cause`` along the edges at these positions (i, j)."""
    m = len(fit.order)
    edges = tuple(np.transpose(steps))
    places = [cause]
    for i, j in steps:  # an edge of lag j // m leads so many steps nearer to the present
        places.append((places[-1] // m - j // m) * m + i)
    has_all = (np.asarray(mean_effects(samples))[:, *edges] != 0).all(axis=-1)
    strength = np.asarray(fit.effects)[..., *edges].prod(axis=-1)
    frequency = has_all[np.asarray(samples.status) == 0].mean(dtype=strength.dtype)
    standings = {Verdict(verdicts[step]).standing for step in steps}
    return Path(
        strength=jax.device_put(strength),
        frequency=jax.device_put(frequency),
        variables=tuple(variable_at(fit, place) for place in places),
        conclusion=str(min(standings, key=_WORST_FIRST.index, default=Standing.BELIEVE)),
        is_linear=not _are_no_lines(fit)[edges].any(),
    )


def _are_no_lines(fit: Fit) -> np.ndarray:
    """Mark the edges (m, c) whose effect of one unit more is not their strength."""
    if fit.lags or (equations := unless_zero(fit.equations)) is None:
        return nonlinear_edges(fit)
    equations = jax.device_get(equations)
    as_cause = (equations.curvature != 0) | (equations.widths > 1)
    as_effect = as_cause | equations.is_nonlinear | np.isfinite(equations.limits).any(axis=-1)
    marks = as_effect[..., :, None] | as_cause[..., None, :]
    return np.asarray(marks).reshape(-1, *marks.shape[-2:]).max(axis=0)  # in any group
