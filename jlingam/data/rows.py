"""How many rows a table needs before its flaws can be judged."""

import jax.numpy as jnp
from jax import Array

from jlingam.stats import tuning

# A wide table is judged by regressions on lists of its columns, so these rows are enough for it.
ROWS_FOR_ANY_WIDTH = tuning.ROWS_TO_JUDGE_FLAWS * (tuning.MOST_CANDIDATES + 4)


def is_judgeable(n: Array | int, m: int) -> Array:
    """Tell whether n rows can tell a flaw from chance, by regressions on m columns."""
    return jnp.asarray(n >= tuning.ROWS_TO_JUDGE_FLAWS * (m + 4))


def has_rows_to_adapt(r: int, c: int, m: int) -> bool:
    """Tell whether `discover` looks for flaws at all. Padding takes no table across these limits.

    A series is judged by regressions on all its c columns, and a wide table on lists of them.
    """
    return r > 2 * c or (c == m and r > tuning.ROWS_TO_JUDGE_FLAWS * tuning.MOST_CANDIDATES)
