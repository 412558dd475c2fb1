"""The printouts of the tests: of the assumptions, the edges, the whole model and the orders."""

import math

import numpy as np

from jlingam.base.labels import labels_of
from jlingam.base.summary import Summary
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.checks.model_fit import FitTest
from jlingam.inference.checks.plausible import NO_ORDER_FITS, PlausibleOrders
from jlingam.inference.checks.wald import WaldTest
from jlingam.report.edges import edge_table
from jlingam.report.findings import assumptions_verdict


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
    return Summary([], header, edge_table(test).rows(*columns), [note])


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
