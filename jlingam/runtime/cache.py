"""Where compiled code is kept between processes."""

import os
import sys
from pathlib import Path

from jlingam.runtime import disk


def cache_programs(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk from now on, so that a later process starts at once.

    If JAX's own compilation cache is on, that keeps any new code instead.

    Args:
        folder: by default, the command's. Its entries are executable, so nobody else should be
            able to write to it.

    Returns:
        The folder. Without one of your own it is ``None`` if ``JLINGAM_NO_CACHE`` is set.
    """
    if folder is not None:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    disk.keep_programs_in(cache_folder() if folder is None else Path(folder).resolve())
    return disk.folder


def cache_folder() -> Path | None:
    """Make and return the default folder, unless the user wants none or it cannot be made."""
    if os.environ.get("JLINGAM_NO_CACHE"):
        return None
    try:
        folder = _cache_home() / "jlingam"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _cache_home() -> Path:
    for variable in ("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        # JAX also accepts the address of a bucket, which is no folder.
        if (chosen := os.environ.get(variable)) and "://" not in chosen:
            return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
