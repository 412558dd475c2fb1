"""Keeping compiled code between runs of the command."""

import os
import sys
from pathlib import Path

import jax

_LEAST_SECONDS = 0.05  # quicker compilations are not worth a file


def enable_cache() -> None:
    """Point JAX at the user's cache folder, unless they have chosen one or it is not writable."""
    if os.environ.get("JLINGAM_NO_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        folder = _cache_home() / "jlingam"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)


def _cache_home() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
