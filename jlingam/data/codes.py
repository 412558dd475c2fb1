"""Codes for missing, such as -999: a frequent value that lies far from all the others.

The gap to its nearest neighbour is much larger than the next steps between values. So neither a
floor nor a heavy tail is a code, nor the last of the doses 1, 10, 100. Besides,

- any value, in any units, must be twice as far from the others as they range;
- a customary code need only be further from that neighbour than their mean is;
- the one negative value of a column, such as -1, need be no further.

Zero is never a code, since amounts have it.
"""

import shlex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.labels import Names, labels_of
from jlingam.base.status import concrete_only
from jlingam.data.checks import name_columns
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lanes import pooled
from jlingam.runtime.staging import Numbers, namespace

_FEWEST_ROWS = 5  # or in a short table a tenth of the rows, but 3; fewer are outliers
_MOST_CODES = 3  # side by side, as 97, 98 and 99 are
_FEWEST_OTHERS = 30  # rows, for their range to say much
_NINES = [10.0**digits - 1 for digits in range(1, 10)]
_CUSTOMARY = np.array(
    [
        *_NINES,
        *(nines - less for nines in _NINES[1:4] for less in (1, 2)),
        *(nines + more for nines in _NINES[:4] for more in (0.9, 0.99)),
        *(nines / 9 * digit for nines in _NINES[1:4] for digit in (7, 8)),
    ]
)
# Customary only as the one negative value of a column.
_DIGITS = np.outer(np.arange(1, 10), [1, 0.1, 0.01, 0.001]).ravel()


def code_cells(values: Numbers) -> Numbers:
    """Mark the cells of ``values`` (n, m) that hold a code for missing. Some may be NaN."""
    if namespace(values) is not np:
        return _in_one_program(values)
    values = np.asarray(values)
    is_suspect = _has_repeated_end(values)
    cells = np.zeros(values.shape, bool)
    if is_suspect.any():
        with np.errstate(invalid="ignore", over="ignore"):
            cells[:, is_suspect] = _at_either_end(values[:, is_suspect])
    return cells


def _has_repeated_end(values: Numbers) -> Numbers:
    """Mark the columns (m,) whose least or greatest value is repeated, and is not zero."""
    xp = namespace(values)

    def is_repeated(end: Numbers) -> Numbers:
        return (end != 0) & (xp.count_nonzero(values == end[None], axis=0) > 1)

    low = xp.nanmin(values, axis=0, initial=np.inf)
    high = xp.nanmax(values, axis=0, initial=-np.inf)
    return is_repeated(low) | is_repeated(high)


def _at_either_end(values: Numbers) -> Numbers:
    xp, m = namespace(values), values.shape[1]
    both = xp.concatenate([values, -values], axis=1)
    cells = _below_a_gap(xp.where(xp.isfinite(both), both, np.inf))
    return cells[:, :m] | cells[:, m:]


@compiled()
def _in_one_program(values: Array) -> Array:
    def of_stack(_: None, tables: Array) -> Array:
        """A batch in which no end is repeated skips the search, which takes longer than an ICA."""
        nothing = jnp.zeros(tables.shape, bool)
        may_have_codes = jax.vmap(_has_repeated_end)(tables).any()
        return lax.cond(may_have_codes, jax.vmap(_at_either_end), lambda _: nothing, tables)

    return pooled(of_stack)(None, lax.stop_gradient(values))


def _below_a_gap(values: Numbers) -> Numbers:
    """Mark the codes among the lowest ``values`` (n, m), whose missing cells are infinity."""
    xp = namespace(values)
    lowest = [values.min(axis=0)]  # the distinct ones, each (m,)
    for _ in range(_MOST_CODES + 2):
        lowest.append(xp.where(values > lowest[-1][None], values, np.inf).min(axis=0))
    n, seen = len(values), xp.isfinite(values)
    highest = xp.where(seen, values, -np.inf).max(axis=0)
    may_be_codes = (lowest[0] != 0) & ((values == lowest[0][None]).sum(axis=0) > 1)
    are_customary = are_digits = xp.ones(values.shape[1], bool)
    highest_code = xp.full(values.shape[1], -np.inf)
    for k in range(_MOST_CODES):
        code, nearest, second, third = lowest[k : k + 4]
        is_other = seen & (values > code[None])
        rows, others = (values <= code[None]).sum(axis=0), is_other.sum(axis=0)
        gap = nearest - code
        step = xp.maximum(second - nearest, xp.where(xp.isfinite(third), third - second, 0))
        to_mean = xp.where(is_other, values - nearest[None], 0).sum(axis=0) / others

        is_far = (gap > 2 * (highest - nearest)) & (gap > 20 * step)
        is_far &= (k == 0) & (others >= xp.maximum(rows, _FEWEST_OTHERS))
        are_customary = are_customary & _is_among(code, _CUSTOMARY)
        is_apart = are_customary & (gap > to_mean) & (gap > 3 * step)
        are_digits = are_digits & _is_among(code, np.append(_CUSTOMARY, _DIGITS))
        is_alone = are_digits & (code < 0) & (nearest >= 0) & (gap > 3 * xp.minimum(step, -code))

        is_frequent = rows >= np.clip(n / 10, 3, _FEWEST_ROWS)
        is_code = may_be_codes & is_frequent & xp.isfinite(second) & (is_far | is_apart | is_alone)
        highest_code = xp.where(is_code, code, highest_code)
    return values <= highest_code[None]


def _is_among(values: Numbers, sizes: np.ndarray) -> Numbers:
    """Mark the ``values`` (m,) that have one of these ``sizes``, to within float32's rounding."""
    xp = namespace(values)
    return xp.isclose(xp.abs(values)[:, None], sizes[None], rtol=3e-7, atol=0).any(axis=1)


@concrete_only
def refuse_codes(values: Numbers, cells: Numbers, names: Names) -> None:
    """Refuse the ``values`` (n, m) if any of the ``cells`` holds a code, and say what to do."""
    columns = np.flatnonzero(cells.any(axis=0)).tolist()
    if not columns:
        return
    j, labels = columns[0], labels_of(names, values.shape[1])
    column = np.asarray(values[:, j])
    codes, counts = np.unique(column[cells[:, j]], return_counts=True)
    code, rest = codes[counts.argmax()], column[~cells[:, j]]
    is_short = abs(code) < np.finfo(np.float32).max and np.float32(code) == code != round(code)
    shown = np.format_float_positional(np.float32(code) if is_short else code, trim="-")
    cell = f"X[{labels[j]!r}]" if names else f"X[:, {j}]"
    flag = shlex.join([shown, labels[j]])
    likewise = f" So does a value in {name_columns(columns[1:], names)}." if columns[1:] else ""
    raise ValueError(
        f"The value {shown} fills {counts.max():,} rows of {name_columns([j], names)}, far from "
        f"its others ({np.nanmin(rest):.3g} to {np.nanmax(rest):.3g}), so it looks like a code for "
        f"missing.{likewise} If it is one, put NaN in its place, as in {cell} = np.where({cell} == "
        f"{shown}, np.nan, {cell}), and use discover(X, missing=True) or drop those rows. For a "
        f"file, give read_table missing_values={{{labels[j]!r}: {shown}}} and keep_missing=True, "
        f"or the command --missing-value {flag} and --keep-missing or --drop-missing. If it is a "
        f"real value, subtract it from the column (--real-value {flag}): zeros are taken as they "
        "are, and no effect changes."
    )
