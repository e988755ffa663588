"""A file's text."""

from __future__ import annotations

import codecs
import re
from typing import TYPE_CHECKING, NamedTuple

from .._input.checks import InputError

if TYPE_CHECKING:
    from collections.abc import Iterator

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Text(NamedTuple):
    """`whole[start:end]` is what counts. It is not cut out, since a journal may be large."""

    whole: str
    start: int
    end: int
    #: In which to append to it.
    encoding: str

    def lines(self) -> Iterator[str]:
        return (match[0] for match in _LINE.finditer(self.whole, self.start, self.end))

    def last_line(self) -> str:
        """Empty if the text ends with the end of a line."""
        return self.whole[max(self.start - 1, *(self.whole.rfind(c, 0, self.end) for c in "\r\n")) + 1 : self.end]

    def mark(self) -> str:
        return "\ufeff" * (self.start > 0 or self.encoding.startswith("utf-16"))

    def size(self) -> int:
        """In bytes."""
        return len(self.mark().encode(self.encoding)) + sum(len(line.encode(self.encoding)) for line in self.lines())

    def __str__(self) -> str:
        return self.whole[self.start : self.end]


def _as_unicode(data: bytes, is_wide: bool) -> str | None:
    """Without a last character that a crash has cut short. After ASCII alone, those bytes could be a letter of
    Windows-1252, so there they are dropped only from a journal, which is written in UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-16" if is_wide else "utf-8")()
    try:
        text = decoder.decode(data if is_wide else data.rstrip(b"\0"))
    except UnicodeDecodeError:
        return None
    is_whole = not decoder.getstate()[0]
    return text if is_whole or is_wide or not text.isascii() or "journal_version" in text else None


def decoded(data: bytes, name: str) -> Text:
    from ftfy import guess_bytes

    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook; save its sheet as CSV")
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        whole, encoding = guess_bytes(data) if (text := _as_unicode(data, is_wide)) is None else (text, "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"{name} is not the UTF-16 text that it claims to be; save it again") from None
    end = len(whole)
    while end and whole[end - 1] == "\0":  # as a power cut leaves them
        end -= 1
    encoding = f"utf-16-{'le' if data[0] == 0xFF else 'be'}" if is_wide else encoding.removesuffix("-variants")
    return Text(whole, int(whole.startswith("\ufeff")), end, encoding)
