"""A graph in dagitty's language (Textor et al. 2016)."""

from jlingam.base.result import Result
from jlingam.graphs.fit import cause_labels
from jlingam.io.names import distinct_names
from jlingam.report.edges import edge_table
from jlingam.report.summary import escape_controls

# dagitty refuses the first two even in quotes, and mistakes the rest for JavaScript's own.
_RESERVED = {
    "graph",
    "node",
    "constructor",
    "hasOwnProperty",
    "isPrototypeOf",
    "propertyIsEnumerable",
    "toLocaleString",
    "toString",
    "valueOf",
}


def to_dagitty(result: Result) -> str:
    """Return the graph as text for dagitty, with each hidden cause as a latent node.

    An analysis's edges carry their ``conclusion``. A time series has its edges at every step back
    to the longest lag, and a latent node "past" for all before that. In the few names that dagitty
    cannot read, control characters are spelt out or "_" is appended. A loop is a cycle, though
    most of dagitty's functions assume none. Equivalent models and a series' background are omitted.
    """
    table = edge_table(result)
    observed, m = cause_labels(table.fit), len(table.fit.labels)
    latent = [cause.label for cause in table.hidden_causes] + (["past"] if table.fit.lags else [])
    names = [_quote(name) for name in distinct_names([*observed, *latent], _readable_name)]
    c = len(observed)
    lines = names[:c] + [f"{name} [latent]" for name in names[c:]]
    for i, j in table.positions:
        remark = ""
        if "conclusion" in table.columns:
            remark = f" [conclusion={_quote(table.columns['conclusion'][i, j])}]"
        # Without the earlier steps' edges, dagitty would take earlier values to be independent.
        for shift in range(0, c, m):
            if j + shift < c:
                lines.append(f"{names[j + shift]} -> {names[i + shift]}{remark}")
            else:
                lines.append(f"{names[-1]} -> {names[i + shift]}")
    for k, cause in enumerate(table.hidden_causes):
        lines += [f"{names[c + k]} -> {names[i]}" for i in cause.effects]
    return "dag {\n" + "".join(f"  {line}\n" for line in dict.fromkeys(lines)) + "}\n"


def _readable_name(label: str) -> str:
    """Mend a name. A backslash has no escape, so a last one would swallow the closing quote."""
    name = escape_controls(label)
    is_javascript = name.startswith("__") and name.endswith("__")  # as __proto__ is
    is_unreadable = not name or name in _RESERVED or is_javascript or name.endswith("\\")
    return f"{name}_" if is_unreadable else name


def _quote(name: str) -> str:
    return '"' + name.replace('"', '\\"') + '"'
