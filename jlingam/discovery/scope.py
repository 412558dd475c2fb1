"""The options ``hidden`` and ``feedback`` of `discover`, and the tables that they can take."""

from typing import Literal

import numpy as np

from jlingam.adapt.whole.best_model import Scope
from jlingam.base.checks import check_count
from jlingam.base.spec import Design
from jlingam.data.dataset import Dataset

Hidden = bool | int | Literal["auto"]
Feedback = bool | Literal["auto"]

HIDDEN_CAUSES = 8  # unless the caller allows another number
_MOST_HIDDEN_CAUSES = 32
_ROWS_FOR_EACH_VARIABLE = 10
_MOST_VARIABLES = 120  # a step of the search takes time of the order of their fourth power
_MOST_VARIABLES_UNASKED = 40
_MOST_VARIABLES_OF_A_SCREEN = 500


def asked_scope(hidden: Hidden, feedback: Feedback) -> Scope | None:
    """Return what the options allow beyond a DAG, or ``None`` if nothing."""
    if not isinstance(feedback, bool | np.bool_) and not _is_auto(feedback):
        raise ValueError(f'feedback must be True, False or "auto", not {feedback!r}.')
    if isinstance(hidden, bool | np.bool_) or _is_auto(hidden):
        count = HIDDEN_CAUSES if hidden else 0
    else:
        check_count('hidden, if it is not True, False or "auto",', hidden, 0, _MOST_HIDDEN_CAUSES)
        count = int(hidden)
    is_cautious = _is_auto(hidden) or _is_auto(feedback)
    if is_cautious and any(option and not _is_auto(option) for option in (hidden, feedback)):
        raise ValueError(
            'If one of hidden and feedback is "auto", the other must be too, or False.'
        )
    return Scope(count, bool(feedback), is_cautious) if count or feedback else None


def scope_for(data: Dataset, scope: Scope) -> Scope | None:
    """Return the ``scope`` if the data allow it. If not, refuse, or for "auto" return ``None``."""
    obstacle = _obstacle(data, scope)
    if obstacle and not scope.is_cautious:
        raise ValueError(f"Hidden causes and feedback need {obstacle}")
    return None if obstacle else scope


def _is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def _obstacle(data: Dataset, scope: Scope) -> str | None:
    table, spec = data.table, data.spec
    most_variables = _MOST_VARIABLES_UNASKED if scope.is_cautious else _MOST_VARIABLES
    if table.experiments and (scope.hidden or scope.is_cautious):
        return "one table of independent rows. Experiments take feedback=True, but not hidden."
    if spec.lags or spec.design == Design.GROUPS:
        return "one table of independent rows, and no lags or groups."
    if table.is_screen:
        most_variables = _MOST_VARIABLES_OF_A_SCREEN
    if spec.missing:
        return "complete rows. Drop or fill the others, and leave out missing."
    if table.has_dummies:
        return "numbers, or categories of two levels. Leave out the other categories."
    if (m := table.variables) > most_variables:
        return f"at most {most_variables} variables; X has {m}."
    least = 0 if data.is_resample or table.experiments else _ROWS_FOR_EACH_VARIABLE * m
    if least and int(table.rows) < least:
        return f"at least {least} rows for {m} variables; X has {int(table.rows)}."
    return None
