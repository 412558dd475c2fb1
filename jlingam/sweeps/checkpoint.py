"""A folder of finished batches.

Each batch is one ``batch-*.npz`` file, with no pickle, that describes itself: ``header`` is JSON
text (format_version, key, count, result, settings), ``trials`` numbers its rows, and ``leaf_0``,
``leaf_1``, ... are the leaves of the result in the order of the header's ``result``.
"""

import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.base.files import PathLike, atomic_write
from jlingam.base.status import warn

FORMAT_VERSION = 1


class Checkpoint:
    """The saved batches of one sweep."""

    def __init__(
        self, folder: PathLike, key: Array, count: int, settings: Mapping[str, Any] | None
    ) -> None:
        self._folder = Path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        try:
            stated = json.loads(json.dumps(dict(settings or {}), default=_listed))
        except (TypeError, ValueError) as error:
            raise ValueError(f"settings must be a dictionary that JSON can hold: {error}") from None
        self._header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "count": int(count),
            "settings": stated,
        }
        self._files: list[Path] = []

    def scan(self) -> np.ndarray:
        """Mark the trials (count,) that are saved. Refuses the batches of another sweep."""
        saved = np.zeros(self._header["count"], bool)
        for path in sorted(self._folder.glob("batch-*.npz")):
            try:
                header, trials, _ = self._read(path)
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                warn(f"The checkpoint file {path} is damaged, so its trials are run again.")
                path.unlink()
                continue
            self._compare(header)
            saved[trials] = True
            self._files.append(path)
        return saved

    def expect(self, result: list[str]) -> None:
        """State what a trial returns, as `describe` gives it."""
        self._header["result"] = result

    def load(self) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield the trial numbers and leaves of each batch that `scan` found."""
        for path in self._files:
            header, trials, leaves = self._read(path)
            self._compare(header)
            yield trials, leaves

    def save(self, trials: np.ndarray, leaves: list[np.ndarray]) -> None:
        """Write one batch, whole or not at all."""
        self._folder.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {f"leaf_{k}": leaf for k, leaf in enumerate(leaves)}
        with atomic_write(self._folder / f"batch-{trials[0]:09d}.npz") as file:
            np.savez(file, header=json.dumps(self._header), trials=trials, **arrays)

    def _read(self, path: Path) -> tuple[dict[str, Any], np.ndarray, list[np.ndarray]]:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            if header.get("format_version") != FORMAT_VERSION:
                return header, np.zeros(0, int), []
            leaves = [arrays[f"leaf_{k}"] for k in range(len(header["result"]))]
            return header, arrays["trials"], leaves

    def _compare(self, header: dict[str, Any]) -> None:
        for field, ours in self._header.items():
            theirs = header.get(field)
            if json.dumps(theirs, sort_keys=True) != json.dumps(ours, sort_keys=True):
                what = {"result": "result shape", "format_version": "format version"}
                raise ValueError(
                    f"The checkpoint in {self._folder} has a different {what.get(field, field)}: "
                    f"{theirs} there, {ours} here. Use another folder, or delete that one."
                )


def _listed(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    raise TypeError(f"{value!r} is not a number, text, list or array")
