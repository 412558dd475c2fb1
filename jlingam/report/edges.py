"""The one table of a result's edges, which feeds its printout, its exports and its pictures."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import numpy as np
from jax.typing import ArrayLike

from jlingam.analysis import Analysis
from jlingam.base.result import Result
from jlingam.graphs.comparison import Choice, Comparison
from jlingam.graphs.fit import Fit, cause_labels, edge_positions, mean_effects
from jlingam.graphs.mechanisms import LevelEffect
from jlingam.graphs.orders import same_loop
from jlingam.graphs.queries import (
    nonlinear_edges,
    possible_direct_effects,
    reversible_edges,
    unsigned_pairs,
)
from jlingam.graphs.series import side_by_side
from jlingam.inference.checks.wald import WaldTest
from jlingam.inference.effects.standardizing import standardized
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.percentiles import figure_limits
from jlingam.inference.resampling.support import reversed_share
from jlingam.inference.resampling.verdicts import Verdict
from jlingam.report.hidden import HiddenCause, hidden_causes
from jlingam.report.p_values import p_value_warnings
from jlingam.report.phrases import name_values
from jlingam.report.summary import Figure
from jlingam.report.verdicts import explain_verdicts

Position = tuple[int, int]  # (effect, cause), as in an adjacency matrix
Record = dict[str, object]  # one row of an export, in Python's own types
OpenValues = dict[Position, tuple[float, ...]]

BY_LEVEL, CURVED = "by level", "curved"  # what a person reads in place of a misleading strength
_ABOUT_STRENGTH = ("strength in ", "standard_error", "standardized", "lower_95", "upper_95")


@dataclasses.dataclass(frozen=True)
class EdgeTable:
    """A graph's edges, and the figures that a result gives each.

    Each array is (m, c), for m variables and c causes: the variables, then any earlier values.

    Attributes:
        fit: the graph.
        positions: of its directed edges, by cause in causal order.
        columns: the figures, under the names that exports give them; "strength" is first.
        hidden_causes: empty unless the fit has any.
        open_values: the strengths that each open edge could have. The first is the fit's, which is
            0 if only an equivalent model has the edge.
        verdicts: for an analysis that resampled, each edge's `Verdict` after all the checks.
        words: from `strength_words`.
        scale: (m,), the variables' standard deviations, if they are known.
        choice: of an analysis that compared the DAG with models that have hidden causes or loops.
        rival: the strengths of the model that it did not choose.
    """

    fit: Fit
    positions: list[Position]
    columns: dict[str, np.ndarray]
    hidden_causes: list[HiddenCause]
    open_values: OpenValues
    verdicts: np.ndarray | None
    words: np.ndarray
    scale: np.ndarray | None = None
    choice: Choice | None = None
    rival: np.ndarray | None = None

    def rows(self, *columns: str) -> list[tuple[object, ...]]:
        """Return a row to print for each edge: "cause -> effect", then those ``columns``."""
        labels = cause_labels(self.fit)
        return [
            (
                f"{labels[j]} -> {labels[i]}",
                *(self.shown(name, (i, j), self.columns[name].item(i, j)) for name in columns),
            )
            for i, j in self.positions
        ]

    def shown(self, column: str, at: Position, cell: object) -> object:
        """Return an edge's ``cell`` of a ``column``, unless it has a word for its strength."""
        if not self.words[at]:
            return cell
        if column == "strength":
            return Figure(self.words[at])
        return Figure() if column.startswith(_ABOUT_STRENGTH) else cell

    def records(self) -> list[Record]:
        """Return a row to export for each directed edge: cause, effect, and every column."""
        labels = cause_labels(self.fit)
        return [
            {"cause": labels[j], "effect": labels[i]}
            | {name: python_scalar(column[i, j]) for name, column in self.columns.items()}
            for i, j in self.positions
        ]

    def level_effects(self, per: np.ndarray | None = None) -> list[LevelEffect]:
        """Return the fit's contrasts, with limits that agree with any resampled ones of its edges.

        A contrast that is its edge's strength gets that interval. Any other reaches as far as no
        effect if its edge's does. Each is for one unit of its cause, or ``per`` (m,) so many.
        """
        fit = self.fit
        if per is not None and (model := fit.mechanisms):
            units = per[np.asarray(model.owners)]
            logs = {
                k: np.asarray(getattr(model, k)) * units for k in ("estimate", "standard_error")
            }
            fit = dataclasses.replace(fit, mechanisms=dataclasses.replace(model, **logs))
        contrasts = fit.level_effects()
        return (
            list(map(self._with_edge_limits, contrasts))
            if "frequency" in self.columns
            else contrasts
        )

    def _with_edge_limits(self, contrast: LevelEffect) -> LevelEffect:
        at = self.fit.index(contrast.effect), self.fit.index(contrast.cause)
        strength, *ends = (float(self.columns[k][at]) for k in ("strength", "lower_95", "upper_95"))
        limits, is_difference = [contrast.lower, contrast.upper], contrast.measure == "difference"
        is_strength = math.isclose(abs(contrast.estimate), abs(strength), rel_tol=1e-3)
        if is_difference and is_strength and contrast.group is None:
            limits = [end * math.copysign(1, contrast.estimate * strength) for end in ends]
        elif ends[0] <= 0 <= ends[1]:
            limits.append(0.0 if is_difference else 1.0)
        return contrast._replace(lower=min(limits), upper=max(limits))

    def hidden_records(self) -> list[Record]:
        """Return a row to export for each effect of a hidden cause. A loading is its strength."""
        records = []
        for hidden in self.hidden_causes:
            for i in hidden.effects:
                record: Record = {"cause": hidden.label, "effect": self.fit.labels[i]}
                if hidden.loadings is not None:
                    record["strength"] = python_scalar(hidden.loadings[i])
                    if self.scale is not None:
                        record["standardized"] = python_scalar(hidden.loadings[i] / self.scale[i])
                if hidden.frequency is not None:
                    record["frequency"] = hidden.frequency
                records.append(record)
        return records

    def absent_records(self) -> list[Record]:
        """Return a row to export, of strength 0, for each open edge that the fit itself lacks."""
        labels = self.fit.labels
        return [
            {"cause": labels[j], "effect": labels[i], "strength": 0.0}
            | {name: self.columns[name].item(i, j) for name in ("open", "could_be")}
            for (i, j), values in self.open_values.items()
            if not values[0]
        ]

    def with_scale(self, scale: ArrayLike) -> "EdgeTable":
        """Return the table with standardized strengths, given the variables' deviations (m,)."""
        sizes = np.asarray(standardized(self.columns["strength"], np.asarray(scale)))
        columns = self.columns | {"standardized": sizes}
        return dataclasses.replace(self, columns=columns, scale=np.asarray(scale))


def edge_table(result: Result) -> EdgeTable:
    """Return the edges of a fit, an analysis, a bootstrap or a Wald test."""
    fit = graph_of(result)
    result._require_single()  # which a Wald test's ``lagged`` is not, though its fit is
    positions, open_values = edge_positions(fit), _open_values(fit)
    columns = _fit_columns(fit) | _model_columns(fit, open_values)
    verdicts = scale = comparison = None
    if isinstance(result, Analysis):
        verdicts, scale, comparison = _verdicts_of(result), result.scale, result.comparison
        if p_values := result._p_values_to_report:
            columns |= _result_columns(p_values)
        columns |= _analysis_columns(result, verdicts)
    else:
        columns |= _result_columns(result)
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    hidden, words = hidden_causes(result, fit), strength_words(result)
    table = EdgeTable(fit, positions, arrays, hidden, open_values, verdicts, words)
    if scale is not None and np.isfinite(scale).all():
        table = table.with_scale(scale)
    return _with_comparison(table, comparison) if comparison else table


def graph_of(result: object) -> Fit:
    """Return a fit itself, or the fit that another result is about."""
    graph = getattr(result, "fit", result)
    if not isinstance(graph, Fit):
        advice = "Pass a fit, analysis, bootstrap or Wald test."
        if hasattr(result, "graph"):
            advice += " Its field graph is a fit."
        raise ValueError(f"A {type(result).__name__} has no graph. {advice}")
    graph._require_single()
    return graph


def strength_words(result: Result) -> np.ndarray:
    """Return the word (m, c) to show in place of each edge's strength; "" to show the number.

    That is `BY_LEVEL` if it is only a size, and `CURVED` if an analysis can draw its curve.
    """
    fit = graph_of(result)
    is_unsigned = unsigned_pairs(fit) & (np.asarray(mean_effects(fit)) != 0)
    is_curved = nonlinear_edges(fit) & (isinstance(result, Analysis) and not fit.lags)
    return np.select([is_unsigned, is_curved], [BY_LEVEL, CURVED], "")


def python_scalar(value: np.generic) -> object:
    """Convert to Python's own type. A float32 gains no digits: 0.1 stays 0.1."""
    return float(str(value)) if isinstance(value, np.floating) else value.item()


def _fit_columns(fit: Fit) -> dict[str, ArrayLike]:
    """Return the strengths, and what else the fit itself knows of each edge."""
    strengths = np.asarray(mean_effects(fit))
    columns: dict[str, ArrayLike] = {"strength": strengths}
    if fit.lags:
        m, c = strengths.shape
        columns["lag"] = np.broadcast_to(np.arange(c) // m, (m, c))
    if fit.sizes is not None:
        for group, in_group in zip(fit.groups, np.asarray(fit.effects), strict=True):
            columns[f"strength in {group}"] = in_group
    if fit.differs is not None:
        columns["differs"] = fit.differs
    if fit.by_experiments is not None:
        columns["by_experiments"] = fit.by_experiments
    if (unsigned := unsigned_pairs(fit) & (strengths != 0)).any():
        columns["unsigned"] = unsigned
    if (nonlinear := nonlinear_edges(fit)).any():
        columns["nonlinear"] = nonlinear
    if (undirected := reversible_edges(fit)) is not None:
        columns["undirected"] = undirected
    return columns


@functools.singledispatch
def _result_columns(result: Result) -> Mapping[str, ArrayLike]:
    """Return the figures that a test or a bootstrap adds to those of its fit."""
    return {}


@_result_columns.register
def _wald_columns(result: WaldTest) -> Mapping[str, ArrayLike]:
    test = result._by_edge()
    lower, upper = test.interval()
    return {
        "strength": test.estimate,
        "standard_error": test.standard_error,
        "lower_95": lower,
        "upper_95": upper,
        "wald_p_value": test.p_value,
    }


@_result_columns.register
def _bootstrap_columns(result: Bootstrap) -> Mapping[str, ArrayLike]:
    lower, upper = figure_limits(mean_effects, result.fit, result.samples)
    frequency = result.edge_frequency
    if result.lagged_frequency is not None:
        frequency = side_by_side(frequency, result.lagged_frequency)
    return {"frequency": frequency, "lower_95": lower, "upper_95": upper}


@_result_columns.register
def _multiscale_columns(result: MultiscaleBootstrap) -> Mapping[str, ArrayLike]:
    """Give each edge the figures of the hypothesis that has its sign."""
    if not result.of_edges:
        return {}
    by_sign: dict[str, ArrayLike | None] = {
        "bootstrap_probability": result.bootstrap_probability,
        "p_value": result.p_value,
        "selective_p_value": result.selective_p_value,
        "p_value_warning": p_value_warnings(result.psi),
    }
    is_negative = np.asarray(mean_effects(result.fit)) < 0
    columns: dict[str, ArrayLike] = {}
    for name, figures in by_sign.items():
        if figures is not None:
            both = np.asarray(figures)
            columns[name] = np.where(is_negative, both[1], both[0])
    return columns


def _analysis_columns(analysis: Analysis, verdicts: np.ndarray | None) -> dict[str, ArrayLike]:
    """Return the evidence that an analysis already holds.

    The column "supported" is by the resamples alone; "verdict" and "conclusion" are the report's.
    """
    strengths = np.asarray(mean_effects(analysis.fit))
    columns: dict[str, ArrayLike] = {"supported": np.zeros(strengths.shape, bool)}
    if analysis.support and verdicts is not None:
        support = jax.device_get(analysis.support)._by_edge()
        standings = np.array([verdict.standing for verdict in Verdict])
        columns = {
            "frequency": support.frequency,
            "lower_95": support.lower,
            "upper_95": support.upper,
            "verdict": explain_verdicts(verdicts, support.frequency),
            "supported": support.supported,
            "conclusion": standings[verdicts],
        }
    return columns


def _model_columns(fit: Fit, open_values: OpenValues) -> dict[str, ArrayLike]:
    """Mark the edges that lie on a loop, and those that are open, if the fit has any."""
    columns: dict[str, ArrayLike] = {}
    m = len(fit.order)
    if fit.loops:
        columns["in_loop"] = same_loop(fit.adjacency)
    if open_values:
        could_be = np.full((m, m), "", object)
        for at, values in open_values.items():
            could_be[at] = name_values(values)
        columns |= {"open": could_be != "", "could_be": could_be.astype(str)}
    return columns


def _open_values(fit: Fit) -> OpenValues:
    """Give each open edge its distinct strengths, by cause in causal order."""
    if fit.equivalents is None:
        return {}
    order, is_open = np.asarray(fit.order).tolist(), np.asarray(fit.open)
    places = [(i, j) for j in order for i in order if is_open[i, j]]
    return {(i, j): tuple(possible_direct_effects(fit, j, i)) for i, j in places}


def _verdicts_of(analysis: Analysis) -> np.ndarray | None:
    """Return the verdicts (m, c). An arrow of a two-way pair can be lost, but not reversed."""
    if (verdicts := analysis._verdicts) is None:
        return None
    has_reverse = reversed_share(verdicts != Verdict.NO_EDGE)
    return np.where(has_reverse & (verdicts == Verdict.DIRECTION), Verdict.EXISTENCE, verdicts)


def _with_comparison(table: EdgeTable, comparison: Comparison) -> EdgeTable:
    """Add how the fit fared against its rival, and if they are about as good, where they differ."""
    choice, rival = Choice(int(comparison.choice)), np.asarray(comparison.rival)
    columns = table.columns
    if choice == Choice.EITHER:
        signs = np.sign(columns["strength"])
        columns = columns | {
            "disputed": (signs != 0) & (signs != np.sign(rival)),
            "rival_strength": rival,
        }
    return dataclasses.replace(table, columns=columns, choice=choice, rival=rival)
