"""Reading the values that an intervention sets."""

from collections.abc import Mapping, Sequence

import numpy as np

from jlingam.base.labels import Names, Variable, align_rows, index_of, labels_of
from jlingam.base.status import concrete_only
from jlingam.base.tables import Data
from jlingam.data.categories import encode_setting
from jlingam.data.checks import check_finite
from jlingam.discovery.reread import shared_names
from jlingam.graphs.fit import Fit
from jlingam.runtime.precision import unmasked
from jlingam.runtime.staging import Numbers, namespace

# Each variable's number or level, or one for each row.
Settings = Mapping[Variable, Data | float | str | Sequence[str]]


def read_settings(
    settings: Settings, X: Data, rows: Numbers, names: Names, fit: Fit
) -> tuple[Numbers, np.ndarray]:
    """Return the wanted values (n, m), with NaN elsewhere, and which variables (m,) are set.

    First the ``rows`` (n, m) that were read from ``X``, and their ``names``, are checked.
    """
    if rows.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {rows.shape}.")
    n, m = rows.shape
    names = shared_names(names, (m,), fit)
    _check_cells(rows, names, allows_nan=fit.missing is not None)
    chosen: dict[int, Numbers] = {}
    for variable, given in settings.items():
        j = index_of(variable, names, m)
        label = repr(labels_of(names, m)[j])
        if j in chosen:
            raise ValueError(f"The variable {label} is set twice.")
        given = align_rows(given, X, f"the setting of {label}")
        if fit.categories and j in fit.categories.columns:
            given = encode_setting(given, fit.categories, j, names)
        try:
            chosen[j] = namespace(given).asarray(unmasked(given), float)
            _check_cells(chosen[j].reshape(-1, 1), None, fit.lags > 0 and chosen[j].ndim > 0)
        except (TypeError, ValueError):
            raise ValueError(f"The setting of {label} must be finite numbers.") from None
        if chosen[j].shape not in ((), (n,)):
            raise ValueError(
                f"The setting of {label} must be one value, or one for each of the {n} rows, "
                f"not the shape {chosen[j].shape}."
            )
    xp = namespace(chosen)
    wanted = xp.stack([xp.broadcast_to(chosen.get(j, np.nan), n) for j in range(m)], axis=1)
    return wanted, np.isin(np.arange(m), list(chosen))


@concrete_only
def _check_cells(rows: Numbers, names: Names, allows_nan: bool) -> None:
    check_finite(np.where(np.isnan(rows) & allows_nan, 0, rows), names)
