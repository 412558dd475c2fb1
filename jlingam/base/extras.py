"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    """Return ``module``, or raise an `ImportError` that says what needs it and how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra jlingam[all]. "
            f"Install that extra, or run: pip install {package}"
        ) from error
