"""Reading the data of a fit again, for the functions that take both."""

import contextlib
import dataclasses
import enum

from jlingam.adapt.kinds import table_as_adapted
from jlingam.adapt.preprocessing import table_kept_by_fit
from jlingam.base.labels import Names, Variable, column_names, labels_of
from jlingam.base.spec import Design
from jlingam.base.status import Status, concrete_only, muted, status_if, worst
from jlingam.base.tables import Tables
from jlingam.data.dataset import Dataset, Readable
from jlingam.data.depth import without_depth
from jlingam.data.experiments import with_targets
from jlingam.data.files import as_fitted
from jlingam.data.read import KEEP_THE_ROWS, Method, is_several_tables, read, shape_of
from jlingam.data.sample import Sample
from jlingam.data.several import parts_of
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.fit import Fit
from jlingam.graphs.queries import category_columns, refuse_categories, undisturbed


class Takes(enum.Flag):
    """What a function can take, beyond the DAG of one complete table of numbers."""

    NOTHING_MORE = 0
    LAGS = enum.auto()
    GROUPS = enum.auto()
    EXPERIMENTS = enum.auto()  # all their tables; any function takes one that was not disturbed
    WHOLE_MODELS = enum.auto()  # the hidden causes and loops that `discover` fitted
    HIDDEN_CAUSES = enum.auto()  # and loops, from any source
    CATEGORIES = enum.auto()
    MISSING_CELLS = enum.auto()
    ANYTHING = LAGS | GROUPS | EXPERIMENTS | HIDDEN_CAUSES | CATEGORIES | MISSING_CELLS


def read_as_fitted(
    X: Readable,
    fit: Fit,
    method: str,
    takes: Takes = Takes.NOTHING_MORE,
    *,
    weights: Tables | None = None,
    needs_tall: bool = False,
    needs_rows: bool = False,
    keep_outliers: bool = False,
) -> tuple[Dataset, Fit]:
    """Read ``X`` by the fit's spec. Returns it and the fit, both with the names of either.

    The rows that the fit set aside get no weight, unless ``keep_outliers``. For ``needs_tall`` and
    ``needs_rows``, see `Method`.
    """
    check_takes(fit, method, takes)
    if not _takes_confounding(fit, takes) and (confounding := confounding_of(fit)):
        refused = status_if(confounding.variables.any(), Status.SINGULAR)  # it could not raise
        fit = dataclasses.replace(fit, status=worst(fit.status, refused))
    X = as_fitted(X, fit.names, fit.group)
    if fit.spec.design == Design.EXPERIMENTS and not _has_all_tables(X, fit, method, takes):
        fit = undisturbed(fit)
    if fit.spec.design == Design.EXPERIMENTS and weights is not None:
        raise ValueError(f"{method} takes no weights for experiments, since the fit took none.")
    check_column_order(X, fit)

    takes_gaps = Takes.MISSING_CELLS in takes
    # The fit's own fields decide where it has them, since a caller may have replaced those.
    spec = dataclasses.replace(
        fit.spec,
        group=group_column(X, fit),
        labels=fit.groups or fit.experiments,
        lags=fit.lags,
        missing=takes_gaps and fit.missing is not None,
    )
    only_complete_rows = f"{method} needs complete rows: pass only those."
    reader = Method(
        method,
        needs_tall=needs_tall,
        needs_rows=needs_rows,
        assumes_continuous=fit.adapted is None,
        if_missing=KEEP_THE_ROWS if takes_gaps else only_complete_rows,
    )
    has_told = spec.lags or spec.design == Design.GROUPS  # how it read the time and the groups
    with muted() if has_told else contextlib.nullcontext():
        data = read(X, spec, reader, weights=weights, targets=fit.targets)

    table = data.table
    names = shared_names(data.names, (*table.scale.shape[:-1], table.variables), fit)
    _check_table_labels(data, fit)
    if fit.targets is not None:
        table = with_targets(table, fit.targets)
    if spec.finds_kinds:
        table = without_depth(
            table_as_adapted(table, fit.adapted), fit.adapted.depth if fit.adapted else None
        )
    elif not (spec.categories and spec.categories.are_stated):
        table = table.as_numbers()
    if not keep_outliers:
        table = table_kept_by_fit(table, fit.adapted)
    if Takes.CATEGORIES not in takes:  # a count is a number too
        table = table.as_numbers()
    return dataclasses.replace(data, table=table, names=names), dataclasses.replace(
        fit, names=names
    )


def group_column(X: Readable, fit: Fit) -> Variable | None:
    """Return the fit's ``group`` if ``X`` is one table. The parts that it splits into lack it."""
    return None if is_several_tables(X) else fit.group


def check_takes(fit: object, method: str, takes: Takes) -> None:
    """Refuse a fit with more than ``method`` ``takes``, and say what to do instead."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"{method} needs a Fit, not a {type(fit).__name__}. Wrap a DAG's matrix with "
            "jlingam.Fit.from_adjacency."
        )
    if fit.sizes is not None and Takes.GROUPS not in takes:
        raise ValueError(
            f"{method} takes no fit of groups. Pass one group's table, and fit.of_group(label)."
        )
    if not _takes_confounding(fit, takes):
        _refuse_confounding(fit, method)
    if fit.lags and Takes.LAGS not in takes:
        raise ValueError(
            f"{method} takes no fit with lags. For a time series there are wald_test, residuals "
            "and impulse_responses."
        )
    if Takes.CATEGORIES not in takes:
        refuse_categories(fit, method)


def _takes_confounding(fit: Fit, takes: Takes) -> bool:
    is_whole_model = fit.equivalents is not None
    return Takes.HIDDEN_CAUSES in takes or (Takes.WHOLE_MODELS in takes and is_whole_model)


@concrete_only
def _refuse_confounding(fit: Fit, method: str) -> None:
    if confounding_of(fit):
        found = "loops" if fit.loops else "hidden causes"
        raise ValueError(
            f"{method} takes no fit with {found}, which would confound a regression on the "
            "parents. Use fit.total_effect for effects, and analyze or bootstrap for intervals; "
            "or discover(X) for the best DAG."
        )


def check_column_order(X: Readable, fit: Fit) -> None:
    """Refuse rearranged columns before any is read with another's levels."""
    if category_columns(fit) and fit.names and not isinstance(X, Dataset | Sample):
        columns = column_names(next(iter(parts_of(X).values()))) or ()
        if set(fit.names) <= set(columns):
            names = tuple(name for name in columns if name in fit.names)
            shared_names(names, fit.adjacency.shape[:-1], fit)


def shared_names(names: Names, shape: tuple[int, ...], fit: Fit) -> Names:
    """Return the names of a table or of its fit, and refuse the two if they disagree.

    The table has these ``names``, and the ``shape`` (m,) or (groups, m) beside its rows.
    """
    m = shape[-1]
    if fit.adjacency.shape != (*shape, m):
        groups = f" in {shape[0]} groups" if len(shape) == 2 else ""
        raise ValueError(
            f"X has {m} columns{groups}, but the fit's matrix is {fit.adjacency.shape}."
        )
    # Columns without names count as 0, 1, ... or x0, x1, ... beside a fit that has just those.
    for labels in [names] if names else [tuple(map(str, range(m))), labels_of(None, m)]:
        if fit.names and fit.names != labels and (names or set(fit.names) == set(labels)):
            raise ValueError(
                f"X has the columns {list(labels)}, but the fit has {list(fit.names)}."
            )
    return names or fit.names


def _has_all_tables(X: Readable, fit: Fit, method: str, takes: Takes) -> bool:
    """Tell all the tables of a fit of experiments from one of them."""
    if is_several_tables(X):
        if Takes.EXPERIMENTS not in takes:
            raise ValueError(f"{method} takes one table. Pass one in which nothing was disturbed.")
        return True
    if Takes.EXPERIMENTS not in takes or fit.group is None:
        return False
    return shape_of(X)[1:] != fit.order.shape or fit.group in getattr(X, "left_out", ())


def _check_table_labels(data: Dataset, fit: Fit) -> None:
    """Refuse the fit's own groups or experiments in another order."""
    given, fitted = data.table_labels, fit.groups or fit.experiments
    if given != fitted and set(given) == set(fitted):
        raise ValueError(
            f"X has the {fit.spec.design} {list(given)}, but the fit has {list(fitted)}."
        )
