"""Where the command keeps compiled code between runs."""

import os
import sys
from pathlib import Path


def cache_folder() -> Path | None:
    """Make and return the folder, unless the user wants none or it cannot be made."""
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
