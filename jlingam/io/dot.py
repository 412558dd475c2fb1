"""A graph in Graphviz's DOT language."""

from collections.abc import Sequence

import numpy as np

from jlingam.base.result import Result
from jlingam.inference.resampling.verdicts import Standing
from jlingam.report.edges import Record, edge_table
from jlingam.report.structure import comparison_lines
from jlingam.report.summary import escape_controls

_ABSENT = ("style=dotted", "color=gray50", "fontcolor=gray50", "constraint=false")


def to_dot(result: Result) -> str:
    """Return the graph in Graphviz's DOT language, with hidden causes dashed.

    An edge is dashed if it is not supported, and dotted if it is but a check puts it in doubt.
    An open edge has all the values that it could take, and is grey if the fit lacks it. Comments
    say what was guessed or left out in reading the data, and how any comparison of models came out.
    """
    table = edge_table(result)
    edges = table.records()
    remarks = [*table.fit.notices, *(() if table.choice is None else comparison_lines(table))]
    lines = [f"// {escape_controls(' '.join(remark.split()))}" for remark in remarks]
    if any(edge.get("conclusion") == Standing.CAUTION for edge in edges):
        lines.append('label="Believe with caution: see the report.";')
    hidden = [cause.label for cause in table.hidden_causes]
    names = dict.fromkeys([*table.fit.labels, *(str(edge["cause"]) for edge in edges), *hidden])
    lines += [f"{_quote(name)}{' [style=dashed]' if name in hidden else ''};" for name in names]
    # Graphviz numbers a node whose name starts with %, and decodes entities such as &lt;.
    if any(name.startswith("%") or "&" in name for name in names):
        lines += [f"{_quote(name)} [label={_quote(name.replace('&', '&amp;'))}];" for name in names]
    for edge, at in zip(edges, table.positions, strict=True):
        lines.append(_edge(edge, _line_style(edge), str(table.words[at])))
    lines += [_edge(edge, ["style=dashed"]) for edge in table.hidden_records()]
    lines += [_edge(edge, _ABSENT) for edge in table.absent_records()]
    return "digraph {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"


def _quote(text: object) -> str:
    return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def _line_style(edge: Record) -> list[str]:
    if not edge.get("supported", True):
        return ["style=dashed"]
    is_believed = edge.get("conclusion", Standing.BELIEVE) in (Standing.BELIEVE, Standing.CAUTION)
    return [] if is_believed and not edge.get("open") else ["style=dotted"]


def _edge(edge: Record, style: Sequence[str], word: str = "") -> str:
    attributes = [f'label="{_strength_label(edge, word)}"'] if "strength" in edge else []
    attributes += style
    if "conclusion" in edge:
        attributes.append(f"conclusion={_quote(edge['conclusion'])}")
    return f"{_quote(edge['cause'])} -> {_quote(edge['effect'])} [{', '.join(attributes)}];"


def _strength_label(edge: Record, word: str) -> str:
    """Return the edge's strength, any ``word`` for it, or its range over groups that disagree."""
    if word:
        return f"{word} (differs)" if edge.get("differs") else word
    if edge.get("open"):
        return str(edge["could_be"])
    by_group = np.array([edge[name] for name in edge if name.startswith("strength in ")])
    if edge.get("differs") or ((by_group < 0).any() and (by_group > 0).any()):
        span = f"{by_group.min():.3g} to {by_group.max():.3g}"
        return f"{span} (differs)" if edge["differs"] else span
    return f"{edge['strength']:.3g}"
