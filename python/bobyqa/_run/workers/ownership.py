"""Tells the user's own modules from libraries, by the metadata that installers leave beside a package."""

from __future__ import annotations

import json
import os
import sys
from enum import Enum, auto
from functools import lru_cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.metadata import Distribution, distributions
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import cloudpickle

from .forms import loaded_modules

#: The packages that run the workers. Their state belongs to each process, as that of the standard library does.
_MACHINERY = ("bobyqa", "cloudpickle", "dask", "distributed", "loky", "numpy")

#: These count as libraries wherever they are, even as a source tree, since their state is far too large to send.
_LARGE_LIBRARIES = ("matplotlib", "numba", "pandas", "scipy")


class Owner(Enum):
    #: A module of the user's that a worker can import.
    USER = auto()
    #: One that a worker does not import, so that cloudpickle sends its functions and classes by value.
    SCRIPT = auto()
    LIBRARY = auto()
    #: The standard library, and the packages that run the workers.
    SYSTEM = auto()


def owners() -> dict[str, Owner]:
    """Of each module that has been imported, by its name."""
    by_value = {"__main__", "__mp_main__", *cloudpickle.list_registry_pickle_by_value()}
    is_installed = lru_cache(maxsize=None)(_is_installed)
    found = {}
    for name, namespace in loaded_modules().items():
        top, file = name.partition(".")[0], namespace.get("__file__")
        if top in _MACHINERY or (top in sys.stdlib_module_names and not _hides_standard_module(file)):
            found[name] = Owner.SYSTEM
        elif any(name == each or name.startswith(f"{each}.") for each in by_value):
            found[name] = Owner.SCRIPT
        elif top in _LARGE_LIBRARIES or not isinstance(file, str):  # a namespace package has no file, and no state
            found[name] = Owner.LIBRARY
        else:
            path = os.path.abspath(file)
            is_library = ("." in name and is_installed(os.path.dirname(path))) or is_installed(path)
            found[name] = Owner.LIBRARY if is_library else Owner.USER
    return found


def _hides_standard_module(file: Any) -> bool:
    """A user's file may have a name such as `statistics.py`."""
    if not isinstance(file, str) or file.endswith(tuple(EXTENSION_SUFFIXES)):
        return False
    return not file.startswith(os.path.dirname(os.__file__))


def _is_installed(location: str) -> bool:
    """Whether the metadata in some folder above a file or a package lists the way to it."""
    path = Path(location)
    for each in (each for spelling in {path, path.resolve()} for each in (spelling, *spelling.parents[:-1])):
        try:
            if each.name.partition(".")[0] in _installed_in(str(each.parent), each.parent.stat().st_mtime_ns):
                return True
        except OSError:  # a folder within a zip file, or one that may not be read
            continue
    return False


@lru_cache(maxsize=4096)
def _installed_in(folder: str, _modified: int) -> frozenset[str]:
    """The top-level names of the libraries in a folder. The time of its last change keeps the cache current."""
    return frozenset(name for each in distributions(path=[folder]) if _is_library(each) for name in _top_names(each))


def _is_library(distribution: Distribution) -> bool:
    """A project is the user's own if this is its source tree, or if it was installed from one that is still there."""
    if distribution.read_text("SOURCES.txt") and not distribution.read_text("installed-files.txt"):
        return False
    source = json.loads(distribution.read_text("direct_url.json") or "{}")
    return not ("dir_info" in source and os.path.isdir(url2pathname(urlsplit(source["url"]).path)))


def _top_names(distribution: Distribution) -> set[str]:
    """Some system packages have no list of their files, and some have only their name."""
    listing = distribution.read_text("RECORD") or distribution.read_text("top_level.txt")
    lines = listing.splitlines() if listing else [(distribution.name or "").lower().replace("-", "_")]
    return {line.partition("/")[0].partition(".")[0] for line in lines} - {""}
