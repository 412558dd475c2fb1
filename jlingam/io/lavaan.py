"""A graph in lavaan's model syntax (Rosseel 2012)."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlingam.base.result import Result
from jlingam.graphs.fit import Fit, cause_labels
from jlingam.graphs.identification import undetermined_by_covariances
from jlingam.graphs.queries import category_columns
from jlingam.io.names import distinct_names
from jlingam.report.edges import EdgeTable, edge_table

_RESERVED = re.compile(
    "if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN"
    "|NA(_(integer|real|complex|character)_)?"
    "|efa"  # which lavaan misreads after a modifier
)


class _Column(NamedTuple):
    """A column of the data that lavaan will need."""

    variable: int
    label: str
    meaning: str


def to_lavaan(result: Result) -> str:
    """Return the graph as a model for lavaan's ``sem``, which then estimates its strengths.

    A hidden cause is a factor of variance 1; or residual covariances, if it has two effects or no
    loadings. Covariances that ``sem`` would add are set to 0. lavaan sees only covariances, so a
    strength that they cannot identify is fixed at the fit's value. Comments say which, and define
    each column that the data lack: a valid R name, an earlier value, or a level's indicator. As an
    effect, an indicator is linear in its probability. Equivalent models and a series' background
    are omitted.
    """
    table = edge_table(result)
    fit, m = table.fit, len(table.fit.labels)
    columns = list(_columns(table))
    factors = [c for c in table.hidden_causes if c.loadings is not None and len(c.effects) > 2]
    factor_labels = [factor.label for factor in factors]
    names = distinct_names([column.label for column in columns] + factor_labels, _r_name)
    terms: dict[int, list[str]] = {}
    lines = _opening_comments(fit)
    for column, name in zip(columns, names, strict=False):
        terms.setdefault(column.variable, []).append(name)
        if name != column.meaning:
            lines.append(_comment(f"{name} is {column.meaning}"))

    edges = table.columns["strength"][:, :m] != 0
    loadings = np.reshape([cause.loadings for cause in factors], (-1, m)).T
    covarying = np.zeros((m, m), bool)
    for cause in table.hidden_causes:
        if cause.label not in factor_labels:
            covarying[np.ix_(cause.effects, cause.effects)] = True
    fixed_edges, fixed_loadings = np.zeros_like(edges), np.zeros(loadings.shape, bool)
    if may_be_unidentified := bool(table.hidden_causes or fit.loops):
        fixed_edges, fixed_loadings = undetermined_by_covariances(edges, loadings != 0, covarying)

    for i, j in table.positions:
        for effect, term in itertools.product(terms[i], terms[j]):
            remarks = [table.columns["conclusion"][i, j]] if "conclusion" in table.columns else []
            if may_be_unidentified and j < m:
                term = _with_value(term, table.columns["strength"][i, j], fixed_edges[i, j])
            lines.append("  # ".join([f"{effect} ~ {term}", *remarks]))
    factor_names = names[len(columns) :]
    for k, name in enumerate(factor_names):
        first, *_ = effects = np.flatnonzero(loadings[:, k]).tolist()
        loaded = [_with_value(terms[i][0], loadings[i, k], fixed_loadings[i, k]) for i in effects]
        if not fixed_loadings[first, k]:  # or lavaan would set the first loading to 1
            loaded.insert(0, f"NA*{terms[first][0]}")
        lines.append(f"{name} =~ {' + '.join(loaded)}")
        others = [f"0*{other}" for other in factor_names[k + 1 :]]
        lines.append(f"{name} ~~ {' + '.join([f'1*{name}', *others])}")
    if fixed_edges.any() or fixed_loadings.any():
        lines.append("# Covariances cannot identify the strengths that are fixed at a number.")
    lines += _covariances(table, terms, covarying)
    return "\n".join(lines) + "\n"


def _opening_comments(fit: Fit) -> list[str]:
    lines = []
    if fit.sizes is not None:
        lines.append("# Each group has its own strengths, so also pass group =.")
    if fit.experiments:
        lines.append("# The model is for the rows that no experiment disturbed.")
    return lines


def _columns(table: EdgeTable) -> Iterator[_Column]:
    """Yield the variables, with indicators for a category, and the earlier values in use."""
    fit, m = table.fit, len(table.fit.labels)
    if fit.categories and not fit.categories.are_named:
        raise ValueError("to_lavaan needs each category's levels. List them in categorical.")
    labels, categories = cause_labels(fit), category_columns(fit)
    for j in sorted({*range(m), *(j for _, j in table.positions)}):
        label = labels[j]
        if j >= m:
            yield _Column(j, f"{labels[j % m]}_lag{j // m}", label)
        elif fit.categories and j in categories:
            _, *levels = fit.categories.levels[j]
            for level in levels:
                pooled = fit.categories.pooled[j] if level == levels[-1] else ()
                meaning = f"1 where {label} is {' or '.join(pooled or [level])}, and otherwise 0"
                yield _Column(j, f"{label}_{level}", meaning)
        else:
            yield _Column(j, label, label)


def _with_value(name: str, value: float, is_fixed: bool) -> str:
    """Fix a term's strength, or start from it: such models can have several solutions."""
    return f"{value:.6g}*{name}" if is_fixed else f"start({value:.6g})*{name}"


def _covariances(
    table: EdgeTable, terms: dict[int, list[str]], covarying: np.ndarray
) -> Iterator[str]:
    """Yield each present term's variance and covariances. Earlier values covary, by default."""
    m, has_edge = len(covarying), table.columns["strength"] != 0
    has_cause, has_effect = has_edge.any(axis=1), has_edge.any(axis=0)[:m]
    is_outcome = has_cause & ~has_effect
    free_by_default = np.outer(~has_cause, ~has_cause) | np.outer(is_outcome, is_outcome)
    present = [(i, name) for i in range(m) for name in terms[i]]
    for k, (i, name) in enumerate(present):
        free = [other for j, other in present[k:] if i == j or covarying[i, j]]
        zero = [o for j, o in present[k:] if free_by_default[i, j] and o not in free]
        yield f"{name} ~~ {' + '.join([*free, *(f'0*{other}' for other in zero)])}"


def _r_name(label: str) -> str:
    """Return a valid name, much as R's ``make.names`` and so its ``read.csv`` do."""
    name = "".join(c if c.isalpha() or c in "0123456789_" else "." for c in label)
    if not name[:1].isalpha():
        return f"X{name}"
    return f"{name}." if _RESERVED.fullmatch(name) else name


def _comment(text: str) -> str:
    """Return a comment that stays one, even if the model is pasted between R's quotes."""
    spelt = (c if c.isprintable() and c not in "\"'\\" else f"<U+{ord(c):04X}>" for c in text)
    return f"# {''.join(spelt)}"
