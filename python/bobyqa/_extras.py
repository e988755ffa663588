"""Optional dependencies."""

from importlib import import_module
from typing import Any


def import_extra(module: str, purpose: str, extra: str = "") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        other_way = f", or install bobyqa's extra [{extra}]" * bool(extra)
        raise ImportError(f"{purpose} needs {package}: pip install {package}{other_way}") from error
