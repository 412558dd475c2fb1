"""Causal discovery in linear non-Gaussian models, as pure JAX functions."""

import importlib
import typing

if typing.TYPE_CHECKING:
    from jlingam._api import *  # noqa: F403
else:
    # JAX loads on first use, so that the command can handle --help and Ctrl-C from its start.

    def __getattr__(name: str) -> object:
        if name in ("graphs", "inference", "io", "plot", "scores", "simulate", "stats"):
            return importlib.import_module(f"jlingam.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("jlingam._api")
            if hasattr(api, name):
                return getattr(api, name)
        raise AttributeError(f"module 'jlingam' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __getattr__("__all__")
