"""A folder of finished batches.

Each batch is one ``batch-*.npz`` file, with no pickle, that describes itself: ``header`` is JSON
text (format_version, key, count, result, settings, release), ``trials`` numbers its rows, and
``leaf_0``, ``leaf_1``, ... are the leaves of the result in the order of the header's ``result``.
A grid has such a folder for each cell inside its own, and the headers describe the cell's values.

Nothing in the folder is ever deleted or overwritten.
"""

import hashlib
import io
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jlingam.base.files import PathLike, atomic_write
from jlingam.base.migrations import migrate_leaves, stored_name
from jlingam.base.status import warn
from jlingam.sweeps.grid import Cell, described

FORMAT_VERSION = 1
UNDER_A_TRANSFORM = "A checkpoint cannot be kept under jit or vmap. Vary a setting with grid=."
_OUR_NAMES = re.compile(r"batch-\d{9,}(-\d+)?\.npz")


class _Foreign(Exception):
    """A whole file, which some other program wrote."""


class _SavedBatch(NamedTuple):
    header: dict[str, object]
    trials: np.ndarray
    leaves: dict[str, np.ndarray]  # by their descriptions


class Checkpoint:
    """The saved batches of one sweep, or of one ``cell`` of its grid.

    Attributes:
        folder: where they are.
        is_older: whether another release of the library wrote any batch that `load` has given.
    """

    def __init__(
        self,
        folder: PathLike,
        cell: Cell,
        key: Array,
        count: int,
        settings: Mapping[str, object] | None,
    ) -> None:
        if Path(folder).exists() and not Path(folder).is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        self._root = Path(folder)
        self.folder = self._root / _name_of_cell(cell.labels) if cell.labels else self._root
        try:
            stated = json.loads(json.dumps(dict(settings or {}), default=_as_list))
        except (TypeError, ValueError) as error:
            raise ValueError(f"settings must be a dictionary that JSON can hold: {error}") from None
        try:
            seed = np.asarray(jax.random.key_data(key)).tolist()
        except jax.errors.TracerArrayConversionError:
            raise ValueError(UNDER_A_TRANSFORM) from None
        self._header: dict[str, object] = {
            "format_version": FORMAT_VERSION,
            "key": seed,
            "count": int(count),
            "settings": stated,
        }
        if cell.labels:
            parts = {name: jax.tree.leaves(value) for name, value in cell.values.items()}
            self._header["value"] = jax.tree.map(described, parts)
        self._release = version("jlingam")
        self.is_older = False
        self._count = count
        self._files: list[Path] = []
        self._leaves: list[str] = []

    def scan(self) -> np.ndarray:
        """Mark the trials (count,) that are saved. Refuses the batches of another sweep."""
        saved = np.zeros(self._count, bool)
        damaged = []
        # Unlike a glob, this fails if the folder cannot be read, rather than finding it empty.
        names = sorted(os.listdir(self.folder)) if self.folder.exists() else []
        for path in (self.folder / name for name in names if re.fullmatch(r"batch-.*\.npz", name)):
            try:
                header, trials, _ = self._read(path)
            except (_Foreign, ValueError) as error:
                if isinstance(error, ValueError) and _OUR_NAMES.fullmatch(path.name):
                    damaged.append(path)
                else:
                    warn(f"{path} is not a batch of a sweep, so it is left alone.")
                continue
            self._compare(header)
            saved[trials] = True
            self._files.append(path)
        for path in damaged:  # only now, since a refused call must change nothing
            aside = path.rename(_unused_path(path.with_name(path.name + ".damaged")))
            warn(
                f"The checkpoint file {path} is damaged. It is kept as {aside.name}, and its "
                "trials are run again."
            )
        return saved

    def check_other_cells(self) -> None:
        """Refuse a folder in which any other cell has another key, count or settings."""
        paths = (self._root.glob(pattern) for pattern in ("batch-*.npz", "cell-*/batch-*.npz"))
        for path in itertools.chain(*paths):
            try:
                header = self._read(path).header
            except (_Foreign, ValueError):
                continue
            return self._compare(header | {"value": self._header.get("value")})

    def expect(self, result: list[str]) -> None:
        """State what a trial returns, as `describe` gives it."""
        self._leaves = self._header["result"] = list(map(stored_name, result))

    def load(self) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield the trial numbers and leaves of each batch that `scan` found."""
        for path in self._files:
            header, trials, saved = self._read(path)
            blanks = migrate_leaves(saved, self._leaves)
            self._compare(header if blanks is None else header | {"result": self._leaves})
            self.is_older |= bool(blanks) or header.get("release") != self._release
            if blanks:
                warn(f"{path} is from an earlier release, so its newer fields are zero or NaN.")
            found = saved | (blanks or {})
            yield trials, [np.asarray(found[leaf]) for leaf in self._leaves]

    def save(self, trials: np.ndarray, leaves: list[np.ndarray]) -> None:
        """Write one batch, whole or not at all."""
        arrays: dict[str, Any] = {f"leaf_{k}": leaf for k, leaf in enumerate(leaves)}
        header = json.dumps(self._header | {"release": self._release})
        path = self.folder / f"batch-{trials[0]:09d}.npz"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(_unused_path(path)) as file:
                np.savez(file, header=header, trials=trials, **arrays)
        except OSError as error:
            raise _explain_os_error(error, path, "written") from error

    def _read(self, path: Path) -> _SavedBatch:
        """Raises `_Foreign`, or a ValueError for a damaged file, or an OSError that may pass."""
        if path.is_dir():
            raise _Foreign
        try:
            content = path.read_bytes()
        except OSError as error:
            raise _explain_os_error(error, path, "read") from error
        # A cut file still begins as a zip archive does, and a lost write leaves zeros.
        if content[:2] not in (b"PK", b"P", b"", b"\0\0"):
            raise _Foreign
        try:
            return _parse_batch(content)
        except (_Foreign, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib and NumPy each have their own
            raise ValueError(f"The checkpoint file {path} is damaged ({error}).") from None

    def _compare(self, header: dict[str, object]) -> None:
        for field, ours in self._header.items():
            theirs = header.get(field)
            if json.dumps(theirs, sort_keys=True) != json.dumps(ours, sort_keys=True):
                what = {"result": "result shape", "format_version": "format version"}
                raise ValueError(
                    f"The checkpoint in {self.folder} has a different {what.get(field, field)}: "
                    f"{theirs} there, {ours} here. Use another folder, or delete that one."
                )


def _name_of_cell(labels: Mapping[str, object]) -> str:
    """Return the name of a cell's folder. It depends on no other cell, so a grid can grow."""
    pairs = sorted((name, described(label)) for name, label in labels.items())
    words = re.sub(r"[^\w.=,]+", "_", ",".join(f"{k}={v}" for k, v in pairs), flags=re.ASCII)
    digest = hashlib.sha256(json.dumps(pairs).encode()).hexdigest()
    return f"cell-{words[:60]}-{digest[:16]}"


def _parse_batch(content: bytes) -> _SavedBatch:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        if "header" not in arrays or "format_version" not in str(arrays["header"]):
            raise _Foreign
        header = json.loads(str(arrays["header"]))
        if header["format_version"] != FORMAT_VERSION:
            return _SavedBatch(header, np.zeros(0, int), {})
        trials = arrays["trials"]
        leaves = {name: arrays[f"leaf_{k}"] for k, name in enumerate(header["result"])}
    numbered = trials.dtype.kind in "iu" and ((trials >= 0) & (trials < header["count"])).all()
    if not numbered or any(len(leaf) != len(trials) for leaf in leaves.values()):
        raise ValueError("its trials and results do not match")
    return _SavedBatch(header, trials, leaves)


def _unused_path(path: Path) -> Path:
    """Return ``path``, with a number added if something has that name."""
    numbered = (path.with_stem(f"{path.stem}-{k}") for k in itertools.count(1))
    return next(name for name in itertools.chain([path], numbered) if not os.path.lexists(name))


def _explain_os_error(error: OSError, path: Path, verb: str) -> OSError:
    message = (
        f"The checkpoint could not be {verb} ({error.strerror or error}). Its finished batches are "
        "untouched, so the same call resumes once that is put right"
    )
    return type(error)(error.errno, message, str(path))


def _as_list(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    raise TypeError(f"{value!r} is not a number, text, list or array")
