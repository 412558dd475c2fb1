"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    """Import ``module``, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"{purpose} needs {package}, which comes with the extra jlingam[all]. "
            f"Install that extra, or run: pip install {package}"
        ) from error
