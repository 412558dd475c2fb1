"""What the tests found, and what to do: of the assumptions, the edges, the model and the orders."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jlingam.base.labels import labels_of, listed
from jlingam.inference.checks.assumptions import ON_PARENTS, Assumptions
from jlingam.inference.checks.model_fit import FitTest
from jlingam.inference.checks.plausible import NO_ORDER_FITS, PlausibleOrders
from jlingam.inference.checks.wald import WaldTest
from jlingam.report.edges import EdgeTable, edge_table
from jlingam.report.fits import level_tables
from jlingam.report.phrases import name_edges, name_variables
from jlingam.report.summary import Summary

# Both are by the field of `Assumptions` that marks the cause.
CAUSE_NAMES = {
    "outliers": "outliers",
    "serial": "serial dependence",
    "heteroscedastic": "heteroscedasticity",
    "nonlinear": "nonlinear effects",
    "trend": "a trend",
    "unit_root": "signs of a unit root",
}
_REMEDIES = {
    "outliers": "Correct them, or use discover, which sets their rows aside.",
    "serial": "Unless the table is merely sorted, its rows are not independent, which makes false "
    "edges. If they are in time order, use discover_series (--lags).",
    "heteroscedastic": "The noise's variance depends on the parents. Use discover, which allows "
    "for that.",
    "nonlinear": "Use discover, which allows for mild nonlinearity, or transform the columns; "
    "plot.residuals shows the shape.",
    "trend": "Trends make false lagged edges. Subtract it, or fit the differences.",
    "unit_root": "Such a series wanders, and does not return to a level, so intervals and long "
    "responses are unreliable. Fit its differences.",
}


class Finding(NamedTuple):
    """One thing that the checks found."""

    name: str  # a few words; empty if it calls for no action
    statement: str
    advice: str = ""
    doubt: str = ""  # what it means for a graph that has not been resampled

    def __str__(self) -> str:
        return f"{self.statement} {self.advice}".strip()


def assumptions_verdict(checks: Assumptions, table: EdgeTable | None = None) -> str:
    """Return a line for each finding: what to doubt, what was found, and what to try."""
    found = findings(checks, table)
    lines = ((finding.doubt, finding.statement, finding.advice) for finding in found)
    return "\n".join(" ".join(filter(None, sentences)) for sentences in lines)


def findings(checks: Assumptions, table: EdgeTable | None) -> list[Finding]:
    """List what one concrete `Assumptions` holds. If the checks pass, a finding says so.

    Given an analysis's ``table``, the advice leaves out what that has tried.
    """
    checks = jax.device_get(checks)
    labels = labels_of(checks.names, len(checks.gaussian))
    found = []
    if checks.repeats:
        advice = (
            "They are exact copies of others, which add no evidence but count as if they did. "
            "That makes false edges and findings. Drop the duplicates."
        )
        statement = f"Found {int(checks.repeats):,} repeated rows."
        found.append(Finding("repeated rows", statement, advice))
    found += _causes_of_misfit(checks, labels)
    if pairs := _name_dependent_pairs(checks, labels):
        statement = f"Some residuals are dependent ({pairs})."
        doubt = "Do not trust the directions."
        advice = _dependence_advice(checks, table)
        found.append(Finding("dependent residuals", statement, advice, doubt))
    if checks.bows is not None and (bows := name_edges(labels, checks.bows)):
        statement = f"These pairs may have both an edge and a hidden cause: {bows}."
        advice = (
            "This fit does not allow for that, so doubt every edge into the second of each pair. "
            "Try discover with hidden=True (--hidden), which does."
        )
        found.append(Finding("pairs with an edge and a hidden cause", statement, advice))
    if (is_undirected := checks._undirected()).sum() > 1:
        gaussian = name_variables(labels, is_undirected)
        statement = f"The residuals of {gaussian} look Gaussian, and at most one may be."
        advice = "Try more rows, or add prior knowledge."
        doubt = f"Do not trust the directions among {gaussian}."
        found.append(Finding("Gaussian residuals", statement, advice, doubt))
    is_untested = np.zeros(len(labels), bool) if checks.untested is None else checks.untested
    if checks.trustworthy:
        which = "Where they could be tested, the" if _is_confounded(checks) else "The"
        statement = f"{which} residuals {'then look' if found else 'look'} independent"
        if checks.gaussian.sum() > 1:
            statement += ". Some look Gaussian, but the experiments direct their edges."
        else:
            statement += " and non-Gaussian, as assumed."
        found.append(Finding("", statement))
    if _is_confounded(checks):
        statement = (
            "Hidden causes and loops make residuals depend on one another or on their parents. "
            "Where the fit expects that, it was not tested, so misfit could pass unseen in "
            f"{name_variables(labels, np.asarray(checks.confounded))}."
        )
        found.append(Finding("", statement))
    if checks.subsample:
        found.append(Finding("", f"Independence was tested on {checks.subsample:,} of the rows."))
    if untested := name_variables(labels, is_untested):
        found.append(Finding("", f"These have no residual to check: {untested}."))
    return found


def _is_confounded(checks: Assumptions) -> bool:
    """Tell whether the fit that was checked has a hidden cause or a loop."""
    return checks.confounded is not None and bool(np.any(checks.confounded))


def _causes_of_misfit(checks: Assumptions, labels: Sequence[str]) -> list[Finding]:
    """List each cause's columns: those that need a remedy, then those that the fit allowed for."""
    found = []
    for cause, is_remaining in checks._remaining().items():
        name = CAUSE_NAMES[cause]
        if columns := name_variables(labels, is_remaining):
            found.append(Finding(name, f"Found {name} in {columns}.", _remedy(checks, cause)))
        if columns := name_variables(labels, getattr(checks, cause) & ~is_remaining):
            advice = "discover has allowed for that."
            if cause in ON_PARENTS:
                advice += " If it is slight, a hidden cause can look the same."
            found.append(Finding("", f"Found {name} in {columns}.", advice))
    return found


def _remedy(checks: Assumptions, cause: str) -> str:
    is_series = checks.trend is not None
    if cause == "serial" and is_series:
        return "The past still predicts the residuals, so there were too few lags. Raise lags."
    remedy = _REMEDIES[cause]
    if cause in ("outliers", *ON_PARENTS) and checks.adapted is not None:
        remedy = "discover has not allowed for that; look at plot.residuals."
    if cause in ON_PARENTS and (checks.bows is not None or _is_confounded(checks)):
        doubt = "That can pass for a hidden cause or a loop, so doubt any at these columns."
        return f"{doubt} {remedy}"
    return remedy


def _name_dependent_pairs(checks: Assumptions, labels: Sequence[str]) -> str:
    """Return "a and b; a and c", with the smallest p-value first."""
    pairs = np.argwhere(np.triu(checks.dependent)).tolist()
    pairs.sort(key=lambda pair: float(checks.independence_p_value[*pair]))
    return listed([f"{labels[i]} and {labels[j]}" for i, j in pairs], "; ")


def _dependence_advice(checks: Assumptions, table: EdgeTable | None) -> str:
    if checks.repeats:
        return "The repeated rows alone can cause that."
    if table and table.choice is not None:
        return (
            "Trying hidden causes and loops did not settle that, so one may have been missed, or "
            "an effect may be nonlinear. Add any measured cause of both as a column, "
            "or transform skewed columns."
        )
    is_mixed = checks.bows is not None or (table and table.fit.hidden is not None)
    if is_mixed or _is_confounded(checks):
        return (
            "The fit does not explain that, so it may lack a hidden cause or a loop, or an effect "
            "may be nonlinear. Allow for both if you have not (--hidden --feedback), or transform "
            "skewed columns."
        )
    # Those options take no series, experiments or categories, which set these fields.
    has_untested = checks.untested is not None and np.asarray(checks.untested).any()
    if checks.trend is None and checks.directed is None and not has_untested:
        remedy = "Try discover with hidden=True and feedback=True (--hidden --feedback)"
    else:
        remedy = "Add any measured cause of both as a column"
    return (
        "That points to a hidden common cause, a nonlinear effect or a loop. "
        f"{remedy}, or transform skewed columns."
    )


def assumptions_summary(checks: Assumptions) -> Summary:
    """Return each residual's p-values, and below them the verdict."""
    labels = labels_of(checks.names, len(checks.gaussian))
    least_p_value = np.asarray(checks.independence_p_value).min(axis=1)
    rows = list(zip(labels, np.asarray(checks.gaussian_p_value), least_p_value, strict=True))
    header = ("residual of", "p-value, Gaussian", "least p-value, independent")
    return Summary([], header, rows, assumptions_verdict(checks).splitlines())


def wald_summary(test: WaldTest) -> Summary:
    """Return each edge's strength, with its standard error, interval and p-value."""
    header = ("cause -> effect", "strength", "standard error", "95% from", "to", "p-value")
    columns = ("strength", "standard_error", "lower_95", "upper_95", "wald_p_value")
    note = "A small Wald p-value supports the edge, the reverse of a multiscale p-value."
    table = edge_table(test)
    return Summary([], header, table.rows(*columns), [note], level_tables(table))


def fit_test_summary(test: FitTest) -> Summary:
    """Return the chi-square statistics, their degrees of freedom and the p-value."""
    if test.df == 0:
        return Summary(["No degrees of freedom: no edge is left out, so nothing is testable."])
    row = (float(test.statistic), float(test.t1), int(test.df), float(test.p_value))
    return Summary([], ("T2", "T1", "df", "p-value"), [row], ["A small p-value rejects the model."])


def orders_summary(orders: PlausibleOrders) -> Summary:
    """Return the pairs that all plausible orders agree on, with limits for their total effects."""
    m = len(orders.before)
    labels = labels_of(orders.names, m)
    lower, upper = np.asarray(orders.lower), np.asarray(orders.upper)
    rows = [
        (f"{labels[j]}, {labels[i]}", lower[i, j], upper[i, j])
        for j, i in np.argwhere(np.asarray(orders.before).T)
    ]
    notes = []
    if not rows:
        notes.append("They share no direction." if orders.count else NO_ORDER_FITS)
    count = f"{orders.count:,} of {math.factorial(m):,} orders fit, at level {orders.level:.3g}."
    header = ("earlier, later in all", "total effect from", "to")
    return Summary([count], header, rows, notes + orders._cautions())
