"""A graph in other programs' formats. Each function takes any result that has a graph."""

import csv
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jlingam.base.extras import require
from jlingam.base.files import PathLike, atomic_write, check_writable
from jlingam.base.result import Result
from jlingam.base.tables import Data, Tables
from jlingam.inference.checks.predictions import Predictions
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.faults.suspects import RootCauses
from jlingam.io.dagitty import to_dagitty
from jlingam.io.dot import to_dot
from jlingam.io.lavaan import to_lavaan
from jlingam.io.names import distinct_names
from jlingam.io.page import to_html
from jlingam.io.serialize import to_json
from jlingam.report.edges import Record, edge_table, graph_of
from jlingam.report.effect_table import effect_records
from jlingam.report.faults import suspect_records
from jlingam.report.predictions import PREDICTION_COLUMNS, prediction_records
from jlingam.report.printouts import notices_of
from jlingam.report.ranking import RANKING_COLUMNS, ranking_records
from jlingam.report.structure import structure_keys
from jlingam.report.study import trial_columns
from jlingam.sweeps.study import Study, as_study

if TYPE_CHECKING:
    import networkx
    import pandas

Tabular = Result | Mapping[str, object]

_GRAPH_KEYS = ("open_edges", "comparison")  # what a graph's nodes and arrows do not show


def to_dataframe(result: Tabular, *, scores: Data | None = None) -> "pandas.DataFrame":
    """Return a pandas frame with a row for each edge; for `root_causes`, for each variable.

    A `Study` has a row for each trial of each cell: the settings, the ``trial``'s number, and what
    it returned. So has the dict that a sweep with no grid gives.
    An `Effect` has a row for each contrast and group, and `Effects` has those of each cause.
    `Predictions` has one for each experiment that was predicted.
    A hidden cause's rows have its loadings as strengths, and an open edge that the fit lacks has a
    row of strength 0. ``attrs`` has the ``notices`` of how the data were read, and any
    ``hidden_causes``, ``loops``, ``open_edges`` and ``comparison``, as in JSON.

    With ``scores`` from `edge_scores`, it has a row for every possible arrow, the likeliest first:
    its ``cause``, ``effect``, ``score``, ``rank``, ``in_fit`` and ``strength``.
    """
    make_frame = require("pandas", "to_dataframe").DataFrame
    if isinstance(result, Study | Mapping):
        return make_frame(_sweep_columns(result, scores))
    header, records = _header_and_records(result, scores)
    frame = make_frame(records, columns=header)
    frame.attrs["notices"] = list(notices_of(result))
    if not isinstance(result, RootCauses | Effect | Effects | Predictions):
        frame.attrs |= structure_keys(edge_table(result))
    return frame


def to_csv(result: Tabular, *, scores: Data | None = None) -> str:
    """Return `to_dataframe`'s table as CSV.

    A name that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def as_text(cell: object) -> object:
        if isinstance(cell, np.ndarray):
            return cell.tolist()
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    header, records = _header_and_records(result, scores)
    text = io.StringIO()
    writer = csv.DictWriter(text, header)
    writer.writerow({name: as_text(name) for name in header})
    writer.writerows({k: as_text(v) for k, v in record.items()} for record in records)
    return text.getvalue()


def to_networkx(result: Result) -> "networkx.DiGraph":
    """Return a ``networkx.DiGraph`` with arrows from cause to effect, and strengths as ``weight``.

    A hidden cause is a node with ``observed="no"``, as DoWhy expects. An earlier value, such as
    ``rain[t-2]``, is a node too. In an attribute's key, "_" stands for all but letters and digits.
    An open edge that the fit lacks is no arrow, and is only in the graph's ``open_edges``.
    """
    graph = require("networkx", "to_networkx").DiGraph()
    table = edge_table(result)
    if table.fit.notices:
        graph.graph["notices"] = "\n".join(table.fit.notices)
    structure = structure_keys(table)
    graph.graph |= {name: structure[name] for name in _GRAPH_KEYS if name in structure}
    names = list(dict.fromkeys([*table.columns, "frequency"]))
    in_gml = distinct_names(names, lambda name: re.sub(r"[^0-9A-Za-z]", "_", name))
    keys = dict(zip(names, in_gml, strict=True))
    graph.add_nodes_from(table.fit.labels, observed="yes")
    graph.add_nodes_from([cause.label for cause in table.hidden_causes], observed="no")
    for edge in table.records() + table.hidden_records():
        cause, effect = edge.pop("cause"), edge.pop("effect")
        if cause not in graph:  # an earlier value
            graph.add_node(cause, observed="yes")
        weight = {"weight": edge["strength"]} if "strength" in edge else {}
        graph.add_edge(cause, effect, **weight, **{keys[name]: edge[name] for name in edge})
    return graph


def save(result: Result, path: PathLike, *, data: Tables | None = None) -> None:
    """Write ``result`` as .json, .csv, .dot, .dagitty, .lav or .html, by the path's ending.

    The write is atomic. Given the table as ``data``, a page also has the plots of its residuals.
    """
    writer = writer_for(path)
    check_writable(path)  # before the page is drawn
    content = (to_html(result, data=data) if writer is to_html else writer(result)).encode()
    with atomic_write(path) as file:
        file.write(content)


def writer_for(path: PathLike) -> Callable[..., str]:
    """Return the function that writes the format which a path's ending names."""
    writers: dict[str, Callable[..., str]] = {
        ".json": to_json,
        ".csv": to_csv,
        ".dot": to_dot,
        ".dagitty": to_dagitty,
        ".lav": to_lavaan,
        ".html": to_html,
    }
    if Path(path).suffix.lower() not in writers:
        raise ValueError(f"{path} must end in one of {', '.join(writers)}.")
    return writers[Path(path).suffix.lower()]


def _sweep_columns(
    results: Study | Mapping[str, object], scores: Data | None
) -> dict[str, list[object]]:
    if scores is not None:
        raise ValueError("scores are for the arrows of one fit, and not for a sweep's results.")
    return trial_columns(as_study(results))


def _header_and_records(result: Tabular, scores: Data | None) -> tuple[list[str], list[Record]]:
    if isinstance(result, Study | Mapping):
        columns = _sweep_columns(result, scores)
        rows = zip(*columns.values(), strict=True)
        return list(columns), [dict(zip(columns, row, strict=True)) for row in rows]
    if scores is not None:
        return list(RANKING_COLUMNS), ranking_records(graph_of(result), scores)
    if isinstance(result, Predictions):
        return list(PREDICTION_COLUMNS), prediction_records(result)
    if isinstance(result, RootCauses):
        records = suspect_records(result, join_lists=True)
    elif isinstance(result, Effect | Effects):
        records = effect_records(result)
    else:
        table = edge_table(result)
        # With an empty cell, a column of marks could not select rows.
        unmarked: Record = {k: False for k, column in table.columns.items() if column.dtype == bool}
        others = [unmarked | record for record in table.hidden_records() + table.absent_records()]
        return ["cause", "effect", *table.columns], table.records() + others
    return list(records[0]), records
