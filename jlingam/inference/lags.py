"""A result's figures for a time series: one step in the result itself, and the rest in ``lagged``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jlingam.graphs.series import by_lag, side_by_side


def split_by_lag(result: Any, figures: Sequence[str]) -> Any:
    """Part a result's ``figures`` (m, (lags + 1) m) between itself and a copy, its ``lagged``."""
    parts = {name: by_lag(getattr(result, name)) for name in _present(result, figures)}
    lagged = dataclasses.replace(result, **{name: part[1] for name, part in parts.items()})
    return dataclasses.replace(
        result, lagged=lagged, **{name: part[0] for name, part in parts.items()}
    )


def joined_by_lag(result: Any, figures: Sequence[str]) -> Any:
    """Invert `split_by_lag`, if the result has anything ``lagged``."""
    if (lagged := result.lagged) is None:
        return result
    joined = {
        name: side_by_side(getattr(result, name), getattr(lagged, name))
        for name in _present(result, figures)
    }
    return dataclasses.replace(result, lagged=None, **joined)


def _present(result: Any, figures: Sequence[str]) -> list[str]:
    return [name for name in figures if getattr(result, name) is not None]
