"""MB-LiNGAM: the multiscale bootstrap of Komatsu, Shimizu and Shimodaira (2010)."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_REPLICATES, check_count
from jlingam.base.result import Result, static
from jlingam.base.status import Status, warn, worst
from jlingam.base.tables import Tables
from jlingam.data.table import Table
from jlingam.discovery.ica import ica_lingam
from jlingam.graphs.fit import Fit
from jlingam.inference.resampling.hypotheses import Hypotheses, on_replicates, signed_edges
from jlingam.inference.resampling.p_value import (
    MultiscalePValue,
    multiscale_p_value,
    usable_models,
)
from jlingam.inference.resampling.psi import DEFAULT_MODELS, PsiModel
from jlingam.inference.resampling.replicates import report_failures, tally
from jlingam.inference.resampling.resamples import Estimator, Resamples
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.precision import as_float

_SCALES = 13
_LARGEST_RATIO = 9
_ROWS_PER_VARIABLE = 3


class MultiscaleBootstrap(Result):
    """Multiscale p-values. A small one rejects its hypothesis, and one near 1 supports it.

    ``...`` is the shape of the hypotheses: by default (2, m, m), where ``[0, i, j]`` says that
    j -> i is positive and ``[1, i, j]`` that it is negative. In a series, ``[s, i, k * m + j]`` is
    for j at lag k.

    Attributes:
        counts: (..., scales), how often each hypothesis held.
        sizes: (scales,), the rows in a resample.
        sigma2: (scales,), the table's rows divided by ``sizes``.
        replicates: (scales,), how many replicates succeeded, which the counts are out of.
        failures: (scales,), how many were singular or did not converge.
        psi: the psi fits, with standard errors and diagnostics.
        fit: the estimator's graph for the whole table.
        status: 0 on success.
        of_edges: whether the hypotheses are the default ones.
    """

    counts: Array
    sizes: Array
    sigma2: Array
    replicates: Array
    failures: Array
    psi: MultiscalePValue
    fit: Fit
    status: Array
    of_edges: bool = static()

    @property
    def p_value(self) -> Array:
        """(...), the multiscale p-values."""
        return self.psi.p_value

    @property
    def selective_p_value(self) -> Array | None:
        """(...), the same for hypotheses that are tested because ``fit`` has them."""
        return self.psi.selective_p_value

    @property
    def bootstrap_probability(self) -> Array:
        """(...), the ordinary bootstrap's frequencies."""
        return self.psi.bootstrap_probability


@with_enough_precision
def multiscale_bootstrap(
    key: Array,
    X: Tables,
    *,
    estimator: Estimator = ica_lingam,
    replicates: int = 1000,
    sizes: Sequence[int] | None = None,
    h: int = 3,
    hypotheses: Hypotheses = signed_edges,
    models: Sequence[PsiModel] = DEFAULT_MODELS,
    average: bool = False,
    progress: bool | None = None,
    weights: Tables | None = None,
) -> MultiscaleBootstrap:
    """Give each edge an approximately unbiased p-value (Komatsu et al. 2010, section 3).

    Args:
        key: seeds the resamples.
        X: (n, m).
        estimator: any function from a table to a fit. It is fastest if it only passes the
            table to the library's DAG functions, which read a resample as weights.
        replicates: resamples of each size.
        sizes: their numbers of rows. The default is 13 sizes from 9n down to n/9.
        h: the number of Taylor terms in equation 6.
        hypotheses: a function from a fit to booleans of any shape.
        models: the candidate psi models; see `multiscale_p_value`.
        average: average the models by their Akaike weights.
        progress: show a progress bar; by default, only on a terminal.
        weights: of the rows, for the estimator. A row that is drawn brings its weight along.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 500))
        >>> X = jnp.stack([cause, cause + noise], axis=1)
        >>> result = multiscale_bootstrap(jax.random.key(1), X, replicates=100)
        >>> bool(result.p_value[0, 1, 0] > 0.95)  # x0 -> x1 is positive
        True
    """
    check_count("replicates", replicates, most=MOST_REPLICATES)
    given = None if sizes is None else _checked_sizes(sizes)
    usable_models(models, h, len(given) if given else _SCALES)
    resamples = Resamples(key, X, estimator, weights=weights)
    fit, sizes = resamples.fit, given or sizes_for(resamples.table)
    events = on_replicates(hypotheses, fit.names)
    counts, statuses, _ = tally(resamples, sizes, replicates, events, progress=progress)
    return multiscale_result(resamples, sizes, counts, statuses, hypotheses, h, models, average)


def multiscale_result(
    resamples: Resamples,
    sizes: Sequence[int],
    counts: Array,
    statuses: Array,
    hypotheses: Hypotheses = signed_edges,
    h: int = 3,
    models: Sequence[PsiModel] = DEFAULT_MODELS,
    average: bool = False,
) -> MultiscaleBootstrap:
    """Turn a `Tally`'s ``counts`` (scales, ...) of the ``hypotheses`` into p-values."""
    report_failures(statuses, sizes)
    counts, succeeded, failures = _by_hypothesis(counts, statuses)
    sigma2 = as_float(resamples.n / np.array(sizes))
    psi = multiscale_p_value(counts, succeeded, sigma2, h=h, models=models, average=average)
    fit = resamples.fit
    is_chosen = on_replicates(hypotheses, fit.names)(fit)
    selective = _zero_at_corners(psi.selective_p_value, psi.p_value, is_chosen)
    return MultiscaleBootstrap(
        counts=counts,
        sizes=jax.device_put(np.array(sizes)),
        sigma2=sigma2,
        replicates=succeeded,
        failures=failures,
        psi=dataclasses.replace(psi, selective_p_value=selective),
        fit=fit,
        status=_worst_status(fit.status, psi.status),
        of_edges=hypotheses is signed_edges,
    )


@compiled()
def _by_hypothesis(counts: Array, statuses: Array) -> tuple[Array, Array, Array]:
    """Return the counts (..., scales), and how many replicates succeeded and failed (scales,)."""
    return jnp.moveaxis(counts, 0, -1), statuses[:, Status.SUCCESS], statuses[:, 1:].sum(axis=1)


@compiled()
def _zero_at_corners(selective: Array, p_value: Array, is_chosen: Array) -> Array:
    """Give 0 to a chosen hypothesis whose psi model puts the data outside its region.

    That happens near a corner. The formula then conditions on the opposite choice, which raises the
    p-value, often to near 1; the limit of the right formula at the boundary is 0.
    """
    return jnp.where(is_chosen & (selective > p_value + 1e-6), 0, selective)


@compiled()
def _worst_status(status: Array, statuses: Array) -> Array:
    return worst(status, statuses.max())


def sizes_for(table: Table) -> tuple[int, ...]:
    """Choose sizes at which every lag has enough rows, and so has the smallest group."""
    n, m = int(table.rows), table.variables
    share = np.min(table.groups.sizes) / n if table.groups else 1
    return default_sizes(n, m, share * m / table.values.shape[1])


def default_sizes(n: int, m: int, share: float = 1.0) -> tuple[int, ...]:
    """Space the paper's sizes evenly in log scale, raising the smallest if it is too small.

    Only a ``share`` of the rows counts towards that.
    """
    smallest = max(n / _LARGEST_RATIO, min(n, _ROWS_PER_VARIABLE * m / share))
    above = np.geomspace(_LARGEST_RATIO * n, n, _SCALES // 2 + 1)
    below = np.geomspace(n, smallest, _SCALES // 2 + 1)
    sizes = tuple(dict.fromkeys(round(size) for size in (*above, *below)))
    if sizes[-1] > round(n / _LARGEST_RATIO):
        warn(
            f"Resamples of n/9 = {round(n / _LARGEST_RATIO)} rows are too few for {m} variables, "
            f"so the sizes run from {sizes[0]} down to {sizes[-1]}. Pass sizes= to choose others."
        )
    return sizes


def _checked_sizes(sizes: Sequence[int]) -> tuple[int, ...]:
    check_count("The number of sizes", len(sizes) if hasattr(sizes, "__len__") else 1, 0, 1000)
    try:
        listed = np.ravel(sizes).tolist()
    except jax.errors.TracerArrayConversionError:
        raise ValueError("sizes must be concrete: close over them, or mark them static.") from None
    listed = [int(s) if isinstance(s, float) and s.is_integer() else s for s in listed]
    for size in listed:
        check_count("Each of sizes", size, 4, 10**8)
    if len(listed) < 2 or len(set(listed)) < len(listed):
        raise ValueError(f"sizes must be at least 2 different numbers of rows, not {listed}.")
    return tuple(listed)
