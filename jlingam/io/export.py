"""A graph in other programs' formats. Each function takes any result that has a graph."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jlingam.base.files import PathLike, atomic_write
from jlingam.io.edges import edge_fields, edge_records, graph_of, hidden_causes
from jlingam.io.extras import require
from jlingam.io.serialize import to_json


def to_dataframe(result: Any) -> Any:
    """Return a pandas frame with a row for each edge. A hidden cause's rows have no strength."""
    pandas = require("pandas", "to_dataframe")
    return pandas.DataFrame(_all_records(result), columns=_header(result))


def to_csv(result: Any) -> str:
    """Return `to_dataframe`'s table as CSV.

    A name that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def as_text(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    writer = csv.DictWriter(text, _header(result))
    writer.writeheader()
    writer.writerows({k: as_text(v) for k, v in record.items()} for record in _all_records(result))
    return text.getvalue()


def to_dot(result: Any) -> str:
    """Return the graph in Graphviz's DOT language, with hidden causes and doubts dashed."""

    def quoted(name: str) -> str:
        return '"' + name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = [f"{quoted(label)};" for label in graph_of(result).labels]
    lines += [f"{quoted(label)} [style=dashed];" for label, _, _ in hidden_causes(result)]
    for edge in _all_records(result):
        style = f'label="{edge["strength"]:.3g}"' if "strength" in edge else "style=dashed"
        style += "" if edge.get("supported", True) else ", style=dashed"
        lines.append(f"{quoted(edge['cause'])} -> {quoted(edge['effect'])} [{style}];")
    return "digraph {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"


def to_networkx(result: Any) -> Any:
    """Return a ``networkx.DiGraph`` with arrows from cause to effect, and strengths as ``weight``.

    A hidden cause is a node with ``observed="no"``, as DoWhy expects. An earlier value, such as
    ``rain[t-2]``, is a node too.
    """
    graph = require("networkx", "to_networkx").DiGraph()
    graph.add_nodes_from(graph_of(result).labels, observed="yes")
    graph.add_nodes_from([label for label, _, _ in hidden_causes(result)], observed="no")
    for edge in _all_records(result):
        weight = {"weight": edge["strength"]} if "strength" in edge else {}
        graph.add_node(edge["cause"], **{"observed": "yes"} | graph.nodes.get(edge["cause"], {}))
        graph.add_edge(edge.pop("cause"), edge.pop("effect"), **weight, **edge)
    return graph


def save(result: Any, path: PathLike) -> None:
    """Write ``result`` as .json, .csv or .dot, by the path's ending. The write is atomic."""
    content = writer_for(path)(result).encode()
    with atomic_write(path) as file:
        file.write(content)


def writer_for(path: PathLike) -> Callable[[Any], str]:
    """Choose the format that a path's ending names."""
    writers = {".json": to_json, ".csv": to_csv, ".dot": to_dot}
    if Path(path).suffix.lower() not in writers:
        raise ValueError(f"{path} must end in one of {', '.join(writers)}.")
    return writers[Path(path).suffix.lower()]


def _header(result: Any) -> list[str]:
    return ["cause", "effect", *edge_fields(result)]


def _all_records(result: Any) -> list[dict[str, Any]]:
    labels = graph_of(result).labels
    return edge_records(result) + [
        {"cause": label, "effect": labels[i]}
        | ({} if frequency is None else {"frequency": frequency})
        for label, members, frequency in hidden_causes(result)
        for i in members
    ]
