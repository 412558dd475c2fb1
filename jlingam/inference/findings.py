"""What the checks of the assumptions found, and what to do about it, in plain words."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jlingam.base.labels import labels_of, listed

# What each cause is called, and what to do about it if the fit has not allowed for it.
CAUSES = {
    "outliers": ("outliers", "Correct them, or use discover, which sets their rows aside."),
    "serial": (
        "serial dependence",
        "Unless the table is merely sorted, its rows are not independent, which makes false edges. "
        "If they are in time order, use discover_series (--lags).",
    ),
    "heteroscedastic": (
        "heteroscedasticity",
        "The noise's variance depends on the parents. Use discover, which allows for that.",
    ),
    "nonlinear": (
        "nonlinear effects",
        "Use discover, which allows for mild nonlinearity, or transform the columns; "
        "plot.residuals shows the shape.",
    ),
    "trend": (
        "a trend",
        "Trends make false lagged edges. Subtract it, or fit the differences.",
    ),
    "unit_root": (
        "signs of a unit root",
        "Such a series wanders, and does not return to a level, so intervals and long responses "
        "are unreliable. Fit its differences.",
    ),
}
ON_PARENTS = ("heteroscedastic", "nonlinear")  # ways for a noise to depend on the parents
_FEW_LAGS = "The past still predicts the residuals, so there were too few lags. Raise lags."
_TRY_HIDDEN = "Try discover_hidden (--method hidden)"
_TRY_MEASURING = "Add any measured cause of both as a column"
_DESPITE_HIDDEN = (
    "The fit's hidden causes do not explain that, so there may be a nonlinear effect or a cycle. "
    "Try transforming skewed columns."
)
_REPEATS = (
    "They are exact copies of others, which add no evidence but count as if they did. That makes "
    "false edges and findings. Drop the duplicates."
)
_MIMICS = "That can pass for a hidden cause, so doubt those that affect these columns. "
_MIMICKED = " If it is slight, a hidden cause can look the same."
_BOWS = "The graph cannot represent that, so doubt every edge into the second of each pair."


class Finding(NamedTuple):
    """One thing that the checks found."""

    name: str  # a few words; none if it calls for no action
    statement: str
    advice: str = ""
    doubt: str = ""  # what it means for a graph that has not been resampled

    def __str__(self) -> str:
        return f"{self.statement} {self.advice}".strip()


def findings(checks: Any) -> list[Finding]:
    """List what one concrete `Assumptions` holds. The last says so if they pass."""
    checks = jax.device_get(checks)
    labels = labels_of(checks.names, len(checks.gaussian))

    def named(marks: Any) -> str:
        return listed([labels[i] for i in np.flatnonzero(marks).tolist()])

    found = []
    if repeats := int(checks.repeats or 0):
        found.append(Finding("repeated rows", f"Found {repeats:,} repeated rows.", _REPEATS))
    for cause, left in checks._remaining().items():
        name = CAUSES[cause][0]
        if columns := named(left):
            found.append(Finding(name, f"Found {name} in {columns}.", _remedy(checks, cause)))
        if columns := named(getattr(checks, cause) & ~left):
            allowed = "discover has allowed for that." + _MIMICKED * (cause in ON_PARENTS)
            found.append(Finding("", f"Found {name} in {columns}.", allowed))
    pairs = np.argwhere(np.triu(checks.dependent)).tolist()
    pairs.sort(key=lambda pair: checks.independence_p_value[*pair])
    if shown := listed([f"{labels[i]} and {labels[j]}" for i, j in pairs], "; "):
        advice = "The repeated rows alone can cause that." if repeats else _against_hidden(checks)
        statement = f"Some residuals are dependent ({shown})."
        found.append(
            Finding("dependent residuals", statement, advice, "Do not trust the directions.")
        )
    if checks.bows is not None and checks.bows.any():
        shown = listed([f"{labels[j]} -> {labels[i]}" for j, i in np.argwhere(checks.bows.T)])
        statement = f"These pairs may have both an edge and a hidden cause: {shown}."
        found.append(Finding("pairs with an edge and a hidden cause", statement, _BOWS))
    if (gaussian := checks._undirected()).sum() > 1:
        statement = f"The residuals of {named(gaussian)} look Gaussian, and at most one may be."
        advice = "Try more rows, or add prior knowledge."
        doubt = f"Do not trust the directions among {named(gaussian)}."
        found.append(Finding("Gaussian residuals", statement, advice, doubt))
    untested = np.zeros(1, bool) if checks.untested is None else checks.untested
    if checks.trustworthy and not untested.all():
        shape = (
            ". Some look Gaussian, but the experiments direct their edges."
            if checks.gaussian.sum() > 1
            else " and non-Gaussian, as assumed."
        )
        found.append(Finding("", f"The residuals {'then ' * bool(found)}look independent{shape}"))
    if columns := named(untested):
        found.append(Finding("", f"Categories and counts have no residual to check: {columns}."))
    return found


def _against_hidden(checks: Any) -> str:
    if checks.bows is not None:
        return _DESPITE_HIDDEN
    # discover_hidden takes no series, experiments or categories.
    is_plain = all(mark is None for mark in (checks.trend, checks.directed, checks.untested))
    return (
        "That points to a hidden common cause, a nonlinear effect or a cycle. "
        f"{_TRY_HIDDEN if is_plain else _TRY_MEASURING}, or transform skewed columns."
    )


def _remedy(checks: Any, cause: str) -> str:
    remedy = CAUSES[cause][1]
    if cause == "serial" and checks.trend is not None:
        remedy = _FEW_LAGS
    if cause in ("outliers", *ON_PARENTS) and checks.adapted is not None:
        remedy = "discover has not allowed for that; look at plot.residuals."
    return _MIMICS * (cause in ON_PARENTS and checks.bows is not None) + remedy
