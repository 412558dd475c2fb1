"""Which printout each type of result gets."""

import functools

import jax
import numpy as np

from jlingam.analysis import Analysis
from jlingam.base.notices import Notices
from jlingam.base.result import Result, is_concrete
from jlingam.base.status import Status
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.fit import Fit
from jlingam.graphs.prior import Prior
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.checks.model_fit import FitTest
from jlingam.inference.checks.plausible import PlausibleOrders
from jlingam.inference.checks.predictions import Predictions
from jlingam.inference.checks.wald import WaldTest
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.faults.suspects import RootCauses
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.p_value import MultiscalePValue
from jlingam.report import analysis, bootstraps, checks, effects, faults, fits, p_values, structure
from jlingam.report.predictions import predictions_summary
from jlingam.report.study import study_summary
from jlingam.report.summary import Heading, Summary
from jlingam.sweeps.study import Study

_MOST_VALUES_SHOWN = 6


def printout(result: Result) -> Summary:
    """Return what printing ``result`` shows, with its status unless that is success.

    A batch, a result that is being traced and one that failed only list their fields.
    """
    if isinstance(result, MultiscalePValue) and _has_concrete_p_values(result):
        return p_values.p_value_summary(result)  # it has a status for each hypothesis
    if not result._is_single():
        return _field_summary(result)
    status = Status(int(getattr(result, "status", 0)))
    summary = _field_summary(result) if status >= Status.SINGULAR else _summarize(result)
    if notices := notices_of(result):
        section = Summary(["", Heading("How the data were read"), *(f"- {n}" for n in notices)])
        if isinstance(result, Analysis):  # which ends with its advice
            summary = summary._replace(further=[*summary.further, section])
        else:
            summary = summary.with_notes(*section.above)
    return summary.with_notes(f"Status: {status.name}") if status else summary


def notices_of(result: Result) -> tuple[str, ...]:
    """Return what was guessed or left out in reading the data of a fit, or of a result's fit."""
    fit = getattr(result, "fit", result)
    return fit.notices if isinstance(fit, Fit) else ()


@functools.singledispatch
def _summarize(result: Result) -> Summary:
    """Describe one concrete result that succeeded."""
    return _field_summary(result)


_summarize.register(Analysis, analysis.analysis_summary)
_summarize.register(Assumptions, checks.assumptions_summary)
_summarize.register(Bootstrap, bootstraps.bootstrap_summary)
_summarize.register(Comparison, structure.comparison_summary)
_summarize.register(Effect, effects.effect_summary)
_summarize.register(Effects, effects.ranking_summary)
_summarize.register(FitTest, checks.fit_test_summary)
_summarize.register(Fit, fits.fit_summary)
_summarize.register(MultiscaleBootstrap, bootstraps.multiscale_summary)
_summarize.register(PlausibleOrders, checks.orders_summary)
_summarize.register(Predictions, predictions_summary)
_summarize.register(Prior, fits.prior_summary)
_summarize.register(RootCauses, faults.root_causes_summary)
_summarize.register(Study, study_summary)
_summarize.register(WaldTest, checks.wald_summary)


def _has_concrete_p_values(result: MultiscalePValue) -> bool:
    is_array = isinstance(result.p_value, jax.Array | np.ndarray)
    return is_array and all(map(is_concrete, jax.tree.leaves(result)))


def _field_summary(result: Result) -> Summary:
    """List the fields that are set."""
    rows = [
        (name, _describe(value))
        for name, value in vars(result).items()
        if value is not None and not isinstance(value, Notices)
    ]
    return Summary([type(result).__name__], ("field", "value"), rows)


def _describe(value: object) -> str:
    """Write a short array in full, a long one as its type and shape, and anything else by name."""
    if isinstance(value, Result):
        return type(value).__name__
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        return str(getattr(value, "__name__", value))
    if is_concrete(value) and value.ndim <= 1 and value.size <= _MOST_VALUES_SHOWN:
        return np.array2string(np.asarray(value), precision=4)
    return f"{value.dtype}{list(value.shape)}"
