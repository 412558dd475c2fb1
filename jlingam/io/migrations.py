"""Opening the results that earlier releases saved. `tests/fixtures` has a sample of each.

A field that a result has gained since needs nothing here: it has a default.
"""

from typing import Any

from jlingam.base.spec import Design, Spec

# Release 0.1 had a class of fit for each kind of data, and each is now a `Fit`.
_DESIGNS = {
    "Fit": Design.ONE_POPULATION,
    "SeriesFit": Design.ONE_POPULATION,
    "GroupsFit": Design.GROUPS,
    "SeriesGroupsFit": Design.GROUPS,
    "ExperimentsFit": Design.EXPERIMENTS,
}


def migrated(type_name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return today's class name and fields for a saved result, whose ``fields`` are decoded."""
    if type_name in _DESIGNS and "spec" not in fields:
        kept = {
            name: value for name, value in fields.items() if name not in ("group", "categories")
        }
        return "Fit", kept | {"spec": _spec_of(_DESIGNS[type_name], fields)}
    return type_name, fields


def _spec_of(design: Design, fit: dict[str, Any]) -> Spec:
    """Work out how the data were read, for a fit from before fits kept their spec."""
    lagged, background, categories = map(fit.get, ("lagged", "background", "categories"))
    has_adapted = fit.get("adapted") is not None
    return Spec(
        design=design,
        group=fit.get("group"),
        lags=0 if lagged is None else lagged.shape[-3],
        periods=background.stated if background else (),
        drivers=background.drivers if background else (),
        finds_background=background is not None and has_adapted,
        missing=fit.get("missing") is not None,
        categorical=categories,
        counts=fit.get("mechanisms") is not None and has_adapted,
    )
