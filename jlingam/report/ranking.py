"""The list of all a fit's possible arrows, in order of their scores."""

import numpy as np

from jlingam.base.labels import align_matrix
from jlingam.base.tables import Data
from jlingam.graphs.fit import Fit, cause_labels, mean_effects
from jlingam.report.edges import Record

RANKING_COLUMNS = ("cause", "effect", "score", "rank", "in_fit", "strength")


def ranking_records(fit: Fit, scores: Data) -> list[Record]:
    """Return a row for each arrow, the likeliest first. Those that tie share their best rank.

    The ``scores`` are (m, m), or (1 + lags, m, m) for a row at each lag. In the former, a pair of a
    time series has the strength of its strongest lag.
    """
    fit._require_single()
    m, labels = len(fit.labels), cause_labels(fit)
    values = np.asarray(align_matrix(scores, fit.names, "scores")[0], float)
    strengths = np.asarray(mean_effects(fit)).reshape(m, -1, m).swapaxes(0, 1)
    if values.shape == (m, m):
        strongest = np.abs(strengths).argmax(axis=0, keepdims=True)
        values, strengths = values[None], np.take_along_axis(strengths, strongest, axis=0)
    if values.shape != strengths.shape:
        raise ValueError(
            f"scores must be {(m, m)}, as edge_scores gives them for this fit, not {values.shape}."
        )
    is_arrow = np.ones(values.shape, bool)
    np.fill_diagonal(is_arrow[0], False)
    if np.isnan(values[is_arrow]).any():
        raise ValueError("The scores have NaN off the diagonal, so they cannot be ranked.")
    places = np.argwhere(is_arrow)[np.argsort(-values[is_arrow], kind="stable")]
    values, strengths = values[*places.T], strengths[*places.T]
    columns = (
        [labels[lag * m + j] for lag, _, j in places],
        [labels[i] for i in places[:, 1]],
        values.tolist(),
        (1 + np.searchsorted(-values, -values)).tolist(),
        (strengths != 0).tolist(),
        strengths.tolist(),
    )
    return [dict(zip(RANKING_COLUMNS, row, strict=True)) for row in zip(*columns, strict=True)]
