"""A graph in other programs' formats. Each function takes any result that has a graph."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jlingam.base.extras import require
from jlingam.base.files import PathLike, atomic_write
from jlingam.graphs.edges import edge_fields, edge_records, graph_of, hidden_causes
from jlingam.inference.effects.effect import Effect
from jlingam.inference.faults.suspects import RootCauses
from jlingam.inference.resampling.standing import Standing
from jlingam.io.page import to_html
from jlingam.io.serialize import to_json


def to_dataframe(result: Any) -> Any:
    """Return a pandas frame with a row for each edge; for `root_causes`, for each variable.

    A hidden cause's rows have no strength.
    """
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
    """Return the graph in Graphviz's DOT language, with hidden causes dashed.

    An edge is dashed if it is not supported, and dotted if it is but a check puts it in doubt.
    """

    def quoted(name: str) -> str:
        return '"' + name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = [f"{quoted(label)};" for label in graph_of(result).labels]
    lines += [f"{quoted(label)} [style=dashed];" for label, _, _ in hidden_causes(result)]
    for edge in _all_records(result):
        style = f'label="{_strength_label(edge)}"' if "strength" in edge else "style=dashed"
        if not edge.get("supported", True):
            style += ", style=dashed"
        elif edge.get("conclusion", Standing.BELIEVE) != Standing.BELIEVE:
            style += ", style=dotted"
        lines.append(f"{quoted(edge['cause'])} -> {quoted(edge['effect'])} [{style}];")
    return "digraph {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"


def _strength_label(edge: dict[str, Any]) -> str:
    """The mean over groups that disagree would mislead, so give their range."""
    own = [value for name, value in edge.items() if name.startswith("strength in ")]
    if edge.get("differs") or (own and min(own) < 0 < max(own)):
        return f"{min(own):.3g} to {max(own):.3g}" + " (differs)" * edge["differs"]
    return f"{edge['strength']:.3g}"


class _Attributes(dict[str, Any]):
    """An edge's attributes, under keys that GML accepts. They answer to their full names too."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.keys_of: dict[str, str] = {}

    def __missing__(self, name: str) -> Any:
        return self[self.keys_of[name]]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.keys_of

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(self.keys_of.get(name, name), default)


def to_networkx(result: Any) -> Any:
    """Return a ``networkx.DiGraph`` with arrows from cause to effect, and strengths as ``weight``.

    A hidden cause is a node with ``observed="no"``, as DoWhy expects. An earlier value, such as
    ``rain[t-2]``, is a node too. In an attribute's key, "_" stands for all but letters and digits.
    """
    graph = require("networkx", "to_networkx").DiGraph()
    graph.edge_attr_dict_factory, keys = _Attributes, dict[str, str]()
    for name in (*edge_fields(result), "frequency"):
        key = re.sub(r"[^0-9A-Za-z]", "_", name)
        while key in keys.values() and name not in keys:
            key += "_"
        keys.setdefault(name, key)
    graph.add_nodes_from(graph_of(result).labels, observed="yes")
    graph.add_nodes_from([label for label, _, _ in hidden_causes(result)], observed="no")
    for edge in _all_records(result):
        weight = {"weight": edge["strength"]} if "strength" in edge else {}
        graph.add_node(edge["cause"], **{"observed": "yes"} | graph.nodes.get(edge["cause"], {}))
        ends = edge.pop("cause"), edge.pop("effect")
        graph.add_edge(*ends, **weight, **{keys[name]: value for name, value in edge.items()})
        graph.edges[ends].keys_of = {name: keys[name] for name in edge if keys[name] != name}
    return graph


def save(result: Any, path: PathLike, *, data: Any = None) -> None:
    """Write ``result`` as .json, .csv, .dot or .html, by the path's ending. The write is atomic.

    Given the table as ``data``, a page also has the plots of its residuals.
    """
    writer = writer_for(path)
    content = (to_html(result, data=data) if writer is to_html else writer(result)).encode()
    with atomic_write(path) as file:
        file.write(content)


def writer_for(path: PathLike) -> Callable[..., str]:
    """Choose the format that a path's ending names."""
    writers: dict[str, Callable[..., str]]
    writers = {".json": to_json, ".csv": to_csv, ".dot": to_dot, ".html": to_html}
    if Path(path).suffix.lower() not in writers:
        raise ValueError(f"{path} must end in one of {', '.join(writers)}.")
    return writers[Path(path).suffix.lower()]


def _header(result: Any) -> list[str]:
    if isinstance(result, RootCauses | Effect):
        return list(result._records()[0])
    return ["cause", "effect", *edge_fields(result)]


def _all_records(result: Any) -> list[dict[str, Any]]:
    if isinstance(result, RootCauses):
        return [own | {"explains": ", ".join(own["explains"])} for own in result._records()]
    if isinstance(result, Effect):
        return result._records()
    labels = graph_of(result).labels
    return edge_records(result) + [
        {"cause": label, "effect": labels[i]}
        | ({} if frequency is None else {"frequency": frequency})
        for label, members, frequency in hidden_causes(result)
        for i in members
    ]
