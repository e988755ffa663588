"""Optional dependencies."""

from importlib import import_module
from typing import Any


def import_extra(module: str, purpose: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: pip install {package}, or install bobyqa's extra [{extra}]"
        ) from error
