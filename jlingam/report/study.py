"""A study as tables: its means, and a row for each trial."""

import numpy as np

from jlingam.base.labels import listed
from jlingam.base.status import Status
from jlingam.report.summary import Figure, Summary, format_count, format_with_error
from jlingam.sweeps.grid import TRIAL, cell_labels
from jlingam.sweeps.study import Study, as_study, columns_of, means_of, numbers_of

_MOST_SHOWN = 8  # numbers of each trial


def study_summary(study: Study) -> Summary:
    """Return a row for each cell, with the mean of each number that its trials returned."""
    study = as_study(study)
    count, numbers = int(study.count), dict(list(numbers_of(study).items())[:_MOST_SHOWN])
    rows = [list(map(str, labels.values())) for labels in cell_labels(study.settings)]
    for name, cells in numbers.items():
        is_status = name.rpartition(".")[2] == "status"
        for row, cell, *figures in zip(rows, cells, *means_of(cells), strict=True):
            if cell is None:
                row.append(Figure(""))
            else:
                row.append(_failures(cell) if is_status else _mean(count, *figures))
    others = [name for name in study if name not in numbers]
    return Summary(
        [f"Means of {format_count(count, 'trial')} in each cell, ± their standard errors."],
        [*dict(study.settings), *numbers],
        rows,
        [f"Not shown: {listed(others)}."] if others else [],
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


def _failures(statuses: np.ndarray) -> Figure:
    """Write how many trials failed or did not converge, since a mean of the codes says nothing."""
    unconverged = np.sum(statuses == Status.NOT_CONVERGED)
    failed = Figure(f"{np.count_nonzero(statuses) - unconverged} failed")
    return Figure(f"{failed}, {unconverged} not converged") if unconverged else failed
