"""The tables of a TOML file, read so that a slip names its key and the cure."""

from __future__ import annotations

import sys
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

from .._input.checks import InputError, shown
from .._store.text import decoded

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping
    from pathlib import Path

#: The types that a value may have, and how to say so.
Kind = tuple[tuple[type, ...], str]
NUMBER: Kind = (int, float), "a number without quotes"
TEXT: Kind = (str,), "text in quotes"
FLAG: Kind = (bool,), "true or false"
LIST: Kind = (list,), "a list in square brackets"
TABLE: Kind = (dict,), "a table such as { key = value }"


def either(first: Kind, second: Kind) -> Kind:
    return first[0] + second[0], f"{first[1]}, or {second[1]}"


def read_bytes(key: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{key} is {path}, which cannot be read ({error.strerror}); check the path") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = decoded(read_bytes("the file", path), str(path))
    try:
        return tomllib.loads("\n".join(line.rstrip("\r\n") for line in text.lines()))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not TOML: {error}. Write key = value, with decimal points, text in straight quotes, "
            "and 'single' ones round a backslash"
        ) from None


def checked(where: str, table: Any, kinds: Mapping[str, Kind]) -> dict[str, Any]:
    """`where` is the key of the table, or empty for the whole file."""
    if not isinstance(table, dict):
        raise InputError(f"{where} is {shown(table)}; give a table with some of {', '.join(kinds)}")
    for key, value in table.items():
        name = f"{where}.{key}" if where else key
        if key not in kinds:
            raise InputError(f"the key {name!r} is unknown; {suggestion(key, kinds)}")
        if type(value) not in kinds[key][0]:
            raise InputError(f"{name} is {shown(value)}; give {kinds[key][1]}")
    return table


def suggestion(word: str, choices: Collection[str]) -> str:
    close = get_close_matches(word.lower(), choices, 1, 0.7)
    return f"write {close[0]!r}, if you meant that" if close else f"use one of {', '.join(choices)}"
