"""How a graph predicted the experiments that were left out of it."""

import jax
import numpy as np

from jlingam.base.labels import listed
from jlingam.inference.checks.predictions import Predictions
from jlingam.report.edges import Record
from jlingam.report.summary import Summary, format_count, format_number

PREDICTION_COLUMNS = ("experiment", "error", "no_change")

_LEVEL = 0.05
_UNITS = "An error is the mean squared miss of the means of all but the targets, in deviations."


def predictions_summary(predictions: Predictions) -> Summary:
    """Return the verdict, and each experiment's errors."""
    rows = [
        (label, format_number(error), format_number(no_change))
        for label, error, no_change in _errors(predictions)
    ]
    notes = [_UNITS] if rows else []
    if skipped := _named(predictions, ~np.asarray(predictions.left_out)):
        notes.append(f"Skipped, as a control or for want of stated targets: {skipped}.")
    header = "left-out experiment", "graph's error", "no change"
    return Summary(prediction_lines(predictions), header, rows, notes)


def prediction_lines(predictions: Predictions | None) -> list[str]:
    """Say how the graph did beside "no change", and name any experiments that had no prediction."""
    if predictions is None:
        return []
    found = jax.device_get(predictions)
    is_predicted = np.isfinite(found.error)
    lines = [_verdict(found, is_predicted)] if is_predicted.any() else []
    if failed := _named(found, found.left_out & ~is_predicted):
        lines.append(
            f"There is no prediction of {failed}: the other tables gave no graph, or one whose "
            "loops reach no equilibrium."
        )
    return lines


def prediction_records(predictions: Predictions) -> list[Record]:
    """Return a record for each experiment that was predicted."""
    return [dict(zip(PREDICTION_COLUMNS, row, strict=True)) for row in _errors(predictions)]


def prediction_keys(predictions: Predictions | None) -> dict[str, object]:
    """Return the readable key of a JSON document, if anything was predicted."""
    if predictions is None or not (records := prediction_records(predictions)):
        return {}
    figures = {
        "verdict": " ".join(prediction_lines(predictions)),
        "mean_error": float(predictions.mean_error),
        "mean_no_change": float(predictions.mean_no_change),
        "p_value": float(predictions.p_value),
        "experiments": records,
    }
    return {"predictions": figures}


def _errors(predictions: Predictions) -> list[tuple[str, float, float]]:
    """List the `PREDICTION_COLUMNS` of the experiments that were predicted."""
    errors = np.asarray(predictions.error).tolist(), np.asarray(predictions.no_change).tolist()
    rows = zip(predictions.experiments, *errors, strict=True)
    return [(label, error, no_change) for label, error, no_change in rows if np.isfinite(error)]


def _verdict(found: Predictions, is_predicted: np.ndarray) -> str:
    error, no_change = (each[is_predicted].mean().item() for each in (found.error, found.no_change))
    experiments = format_count(int(is_predicted.sum()), "left-out experiment")
    figures = f"squared error {format_number(error)} against {format_number(no_change)}"
    if error < no_change:
        chance = "beyond chance" if found.p_value < _LEVEL else "which could be chance"
        return (
            f'The graph predicts {experiments} better than "no change": {figures}, {chance} '
            f"(p = {format_number(float(found.p_value), 2)})."
        )
    advice = "Do not rely on it to predict an experiment."
    if 2 * (silent := int(np.sum(found.error == found.no_change))) > is_predicted.sum():
        advice = (
            f"For {silent} of them, the other tables showed no effect of the targets. So do not "
            "rely on it for a new target; the edges that rest on one experiment are untested."
        )
    return (
        f'Warning: the graph predicts {experiments} no better than "no change": {figures}. {advice}'
    )


def _named(predictions: Predictions, mask: np.ndarray) -> str:
    return listed([predictions.experiments[k] for k in np.flatnonzero(mask)])
