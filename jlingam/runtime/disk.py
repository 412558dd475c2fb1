"""Compiled programs kept in a folder, so that a later process neither traces nor compiles them.

JAX's own cache is looked up by the lowered program, so it cannot save the tracing and lowering. An
entry here is looked up by the call, and by everything else that its code depends on.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jlingam.base.files import atomic_write
from jlingam.runtime.threads import core_count

MOST_BYTES = 200 << 20
_PROGRAMS_OF_A_RUN = 48
_TRACED_LIBRARIES = ("jax", "jaxlib", "optax", "numpy", "scipy")

_ENTRIES = re.compile(r"[0-9a-f]{64}\.program")

Stored = tuple[Callable[..., object], int]  # a program's code, and its number of equations

folder: Path | None = None
_loading: dict[Path, Future[Stored | None]] = {}


def keep_programs_in(path: Path | None) -> None:
    """Choose the `folder`. A stored program is tied to its device, so several have none."""
    global folder
    folder = path if jax.device_count() == 1 else None


@contextlib.contextmanager
def programs_kept_in(path: Path | None) -> Iterator[None]:
    """Keep the block's programs in ``path``, or nowhere. JAX's own cache is off meanwhile.

    People run a command again on the same table, so the last run's programs start to load at once.
    """
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    earlier_folder = folder
    keep_programs_in(path)
    switch_jax_cache(False)
    pool = ThreadPoolExecutor(core_count())
    try:
        _loading.update({file: pool.submit(_read, file) for file in _used_last()})
        yield
    finally:
        _loading.clear()
        pool.shutdown(cancel_futures=True)
        switch_jax_cache(was_enabled)
        keep_programs_in(earlier_folder)


class Entry:
    """The file of one program. A cache must never stop a run, so trouble with it is a miss."""

    def __init__(self, folder: Path, call: object) -> None:
        """Name the file by the ``repr`` of ``call``, which must identify the code."""
        # Outside a closure, a function's name identifies it. Any other address lasts one process.
        text = re.sub(r"(<function \w+) at 0x[0-9a-fA-F]+", r"\1", repr(call))
        self._is_identified = " at 0x" not in text
        settings = sorted(jax.config.values.items())
        name = _installation()[:32] + hashlib.sha256(f"{text}{settings}".encode()).hexdigest()[:32]
        self._path = folder / f"{name}.program"

    def load(self) -> Stored | None:
        """Return the program and its number of equations, if the file is there and whole."""
        early = _loading.pop(self._path, None)
        found = early.result() if early and not early.cancel() else _read(self._path)
        if found is None:  # so this is another job than the last
            for other in list(_loading.values()):
                other.cancel()
            return None
        with contextlib.suppress(OSError):
            _mark_as_used(self._path)
        return found

    def save(self, program: jax.stages.Compiled, equations: int) -> None:
        """Write the program, then remove the entries unused for longest until the rest fit."""
        settings = jax.config.values
        # What JAX has loaded from its own cache would be saved without its machine code.
        if settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]:
            return
        if self._is_identified:
            with contextlib.suppress(Exception):  # such as a callback, which does not pickle
                content = pickle.dumps((*serialize_executable.serialize(program), equations))
                with atomic_write(self._path, mode=0o600) as file:
                    file.write(zlib.compress(content, 1))
                _mark_as_used(self._path)
                _remove_stalest(self._path.parent)


def _mark_as_used(path: Path) -> None:
    """Set a file's time. The system's own stamps are coarse, so that two uses could tie."""
    now = time.time_ns()
    os.utime(path, ns=(now, now))


def _remove_stalest(folder: Path) -> None:
    entries = {path: path.stat() for path in folder.iterdir() if _ENTRIES.fullmatch(path.name)}
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        total += entries[path].st_size
        if total > MOST_BYTES:
            path.unlink()


def _read(path: Path) -> Stored | None:
    try:
        # zlib's checksum rejects a truncated or altered file.
        *parts, equations = pickle.loads(zlib.decompress(path.read_bytes()))
        _register_lapack()
        return serialize_executable.deserialize_and_load(*parts), equations
    except Exception:
        return None


def _used_last() -> list[Path]:
    """List this installation's latest entries, in the order of their use."""
    with contextlib.suppress(OSError):
        paths = folder.glob(f"{_installation()[:32]}*.program") if folder else ()
        return sorted(paths, key=lambda path: path.stat().st_mtime_ns)[-_PROGRAMS_OF_A_RUN:]
    return []


def switch_jax_cache(enabled: bool) -> None:
    """Turn JAX's own compilation cache on or off."""
    jax.config.update("jax_enable_compilation_cache", enabled)
    compilation_cache.reset_cache()  # JAX reads the setting once


@functools.cache
def _register_lapack() -> None:
    """Lower one factorisation. Only that makes JAX load LAPACK, without which a program crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@functools.cache
def _installation() -> str:
    """Digest the code and the machine. A home folder may be shared by different processors."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else _linux_processor()
    device = jax.devices()[0]
    versions = *map(importlib.metadata.version, _TRACED_LIBRARIES), sys.version
    machine = processor, core_count(), device.device_kind, device.client.platform_version
    source.update(repr((versions, machine, os.environ.get("XLA_FLAGS"))).encode())
    return source.hexdigest()


def _linux_processor() -> list[str]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    return [platform.node()]
