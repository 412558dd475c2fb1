"""A study as tables: its means, and a row for each trial."""

import numpy as np

from jlingam.report.summary import Figure, Summary, format_count, format_with_error
from jlingam.sweeps.grid import TRIAL, cell_labels
from jlingam.sweeps.study import Study, as_study, columns_of, means_of, numbers_of


def study_summary(study: Study) -> Summary:
    """Return a row for each cell, with the mean of each number that its trials returned."""
    study = as_study(study)
    count, numbers = int(study.count), numbers_of(study)
    rows = [list(map(str, labels.values())) for labels in cell_labels(study.settings)]
    for cells in numbers.values():
        for row, cell, *figures in zip(rows, cells, *means_of(cells), strict=True):
            row.append(Figure("") if cell is None else _mean(count, *figures))
    arrays = [name for name in columns_of(study) if name not in numbers]
    return Summary(
        [f"Means of {format_count(count, 'trial')} in each cell, ± their standard errors."],
        [*dict(study.settings), *numbers],
        rows,
        [f"Arrays, which are not shown: {', '.join(arrays)}."] if arrays else [],
    )


def trial_columns(study: Study) -> dict[str, list[object]]:
    """Return a column for each setting, the trial's number, and a column for each result."""
    count, cells = int(study.count), cell_labels(study.settings)
    columns: dict[str, list[object]] = {}
    for name in dict(study.settings):
        # pandas would take None for a missing value, and drop its group.
        labels = ("None" if cell[name] is None else cell[name] for cell in cells)
        columns[name] = [label for label in labels for _ in range(count)]
    columns[TRIAL] = [k for _ in cells for k in range(count)]
    for name, arrays in columns_of(study).items():
        filled = (np.full(count, np.nan) if array is None else array for array in arrays)
        columns[name] = [value for array in filled for value in array]
    return columns


def _mean(count: int, mean: float, error: float, kept: int) -> Figure:
    missing = f" (without {count - kept} NaN)" if 0 < kept < count else ""
    return Figure(format_with_error(mean, error) + missing)
