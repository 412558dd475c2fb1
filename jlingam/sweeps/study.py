"""The results of a sweep over a grid."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.base.labels import listed
from jlingam.base.result import Result, static
from jlingam.runtime.staging import namespace
from jlingam.sweeps.grid import TRIAL, Settings, cell_labels, label_of

_UNNAMED = "result"  # what a trial returns, if that is no dict


class Study(Result):
    """The trials of every cell of a grid. Printing it gives their means and standard errors.

    ``study["name"]`` is an array of what the trials returned by that name, with an axis for each
    setting, and then one for the trials. A name in an inner dict or result is "outer.inner".
    ``list(study)`` has the names.

    Attributes:
        cells: for each cell, what `sweep` gives with no grid. The last setting changes fastest.
        count: how many trials each cell has.
        settings: each setting's name, and the labels of its values.
        names: the keys of a trial's dict, in its own order, since JAX sorts them.
    """

    cells: tuple[Any, ...]
    count: Array | np.ndarray
    settings: Settings = static(())
    names: tuple[str, ...] = static(())

    def cell(self, **chosen: object) -> Any:
        """Return the results of the cell with these labels, as `sweep` gives them with no grid."""
        cells, labels = cell_labels(self.settings), {k: label_of(v) for k, v in chosen.items()}
        if labels not in cells:
            choices = "; ".join(f"{name} in {list(known)}" for name, known in self.settings)
            raise ValueError(f"No cell has {labels}. Give each setting a label: {choices}.")
        return self.cells[cells.index(labels)]

    def __getitem__(self, name: str) -> Array | np.ndarray:
        columns = columns_of(self)
        if name not in columns:
            raise KeyError(f"The trials returned {listed(list(columns))}, and not {name!r}.")
        if any(cell is None or cell.shape != columns[name][0].shape for cell in columns[name]):
            raise ValueError(f"The shape of {name!r} differs between cells. Take each with cell().")
        stacked = namespace(columns[name]).stack(columns[name])
        return stacked.reshape(*(len(labels) for _, labels in self.settings), *stacked.shape[1:])

    def __iter__(self) -> Iterator[str]:
        return iter(columns_of(self))

    def _is_single(self) -> bool:
        return super()._is_single() and np.ndim(self.count) == 0


def as_study(results: Study | Mapping[str, object]) -> Study:
    """Return a study of NumPy arrays, also from the dict that a sweep with no grid gives."""
    if isinstance(results, Study):
        results._require_single()
        return jax.device_get(results)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(results)}
    if not isinstance(results, Mapping) or len(lengths) != 1 or () in lengths:
        raise ValueError(
            "This needs the results of a sweep: a Study, or a dict of arrays with a row for each "
            f"trial. This {type(results).__name__} is neither."
        )
    return as_study(Study((results,), np.asarray(*lengths.pop()), (), tuple(map(str, results))))


def columns_of(study: Study) -> dict[str, list[Any]]:
    """Return each array (trials, ...) of every cell by its name; ``None`` where a cell lacks it."""
    taken = {TRIAL, *dict(study.settings)}
    columns: dict[str, list[Any]] = {}
    for k, cell in enumerate(study.cells):
        for name, array in _named_arrays(cell, study.names):
            while name in taken or (name in columns and columns[name][k] is not None):
                name = f"{_UNNAMED}.{name}"
            columns.setdefault(name, [None] * len(study.cells))[k] = array
    return columns


def means_of(cells: list[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means of one number in each of the ``cells``, their standard errors, and counts.

    Trials that gave NaN are left out.
    """
    kept = [np.zeros(0) if cell is None else cell[~np.isnan(cell)].astype(float) for cell in cells]
    with np.errstate(invalid="ignore"):  # an infinite result has no spread
        means = [x.mean() if len(x) else np.nan for x in kept]
        errors = [x.std(ddof=1) / len(x) ** 0.5 if len(x) > 1 else np.nan for x in kept]
    return np.array(means), np.array(errors), np.array(list(map(len, kept)))


def numbers_of(study: Study) -> dict[str, list[np.ndarray | None]]:
    """Return those of `columns_of` that hold one real number for each trial."""
    return {
        name: cells
        for name, cells in columns_of(study).items()
        if all(cell is None or (cell.ndim == 1 and not np.iscomplexobj(cell)) for cell in cells)
    }


def _named_arrays(result: object, order: tuple[str, ...]) -> list[tuple[str, Array]]:
    """List the leaves of a ``result`` by their paths, with its outer names in this ``order``."""
    leaves = jax.tree.leaves_with_path(result)
    place = {name: k for k, name in enumerate(order)}
    leaves.sort(key=lambda leaf: place.get(jax.tree_util.keystr(leaf[0][:1], simple=True), 0))
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
    return [(name or _UNNAMED, leaf) for name, (_, leaf) in zip(names, leaves, strict=True)]
