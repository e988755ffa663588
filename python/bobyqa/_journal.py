"""The file that receives each evaluation as it is made. docs/journal.md describes its format."""

from __future__ import annotations

import errno
import os
import stat
import sys
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakSet

from ._checks import InputError
from ._table import VERSION, VERSION_COLUMN, Layout, file_name, journal_header, parse_table

if TYPE_CHECKING:
    from ._types import Array, Path

#: Every row reaches the operating system at once. It is also forced to the disk, unless the last was
#: forced within this many seconds: a power cut then loses only evaluations that are quick to repeat.
SYNC_INTERVAL = 0.2


class Row(NamedTuple):
    x: Array
    fun: float
    #: Rises each time that a call departs from the rows before it.
    run: int


class Journal:
    """Open, locked and read. The file is not changed until the first row is appended."""

    _descriptor = -1

    def __init__(self, path: Path, n: int) -> None:
        self.name = file_name("journal", path)
        self.rows: list[Row] = []
        self._layout = Layout(n + 3, [*range(n)], n, n + 1, n + 2)
        self._size, self._synced = 0, -SYNC_INTERVAL
        self._prefix = ",".join(journal_header(n)) + "\n"
        self._has_tail = True
        try:
            self._descriptor = os.open(self.name, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        except OSError as error:
            raise InputError(
                f"journal {self.name} cannot be opened ({error.strerror}); give a path to write to"
            ) from error
        _OPEN.add(self)
        try:
            self._lock()
            self._read(n)
        except BaseException:
            self.close()
            raise

    def __del__(self) -> None:
        self.close()

    def _lock(self) -> None:
        """The system drops the lock when the process dies, so none is ever stale."""
        try:
            if sys.platform == "win32":
                import msvcrt

                os.lseek(self._descriptor, 2**40, os.SEEK_SET)  # a byte that no reader will want
                msvcrt.locking(self._descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # otherwise the file system has no locks
                raise InputError(
                    f"journal {self.name} is in use by another run; wait for it or use another file"
                ) from None

    def _read(self, n: int) -> None:
        if not stat.S_ISREG(os.fstat(self._descriptor).st_mode):
            self._has_tail = False
            return
        with open(self._descriptor, "rb", closefd=False) as file:
            file.seek(0)
            table = parse_table(file.read(), f"journal {self.name}")
        if table is None:
            return
        if table.x.shape[1] != n:
            raise InputError(f"journal {self.name} has {table.x.shape[1]} variables but x0 has {n}; use another file")
        if table.layout.version is None or table.layout.run is None:
            raise InputError(
                f"journal {self.name} has no columns run and {VERSION_COLUMN}, so bobyqa did not write it; "
                "pass it as known, and give journal a new file"
            )
        self.rows = list(map(Row, table.x, table.fun.tolist(), map(int, table.run)))
        self._layout, self._size = table.layout, table.size
        self._prefix = "" if table.terminated else table.layout.newline

    def append(self, row: Row) -> None:
        """If the write fails, the file is left with whole rows only."""
        data = (self._prefix + self._line(row)).encode(self._layout.encoding)
        try:
            if self._has_tail:
                os.ftruncate(self._descriptor, self._size)
                os.lseek(self._descriptor, self._size, os.SEEK_SET)
            self._has_tail = True  # until the row is whole: Ctrl-C may come at any point
            unwritten = data
            while unwritten:
                unwritten = unwritten[os.write(self._descriptor, unwritten) :]
            self._size, self._prefix, self._has_tail = self._size + len(data), "", False
            if monotonic() - self._synced >= SYNC_INTERVAL:
                self._sync()
        except OSError as error:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            cure = "the journal could not be written; free some space, and the same call will resume from it"
            raise OSError(error.errno, f"{error.strerror or error}: {cure}", self.name) from None

    def _line(self, row: Row) -> str:
        layout = self._layout
        cells = [""] * layout.width
        columns = [*layout.variables, layout.value, layout.run, layout.version]
        for column, value in zip(columns, [*row.x.tolist(), float(row.fun), row.run, VERSION], strict=True):
            cell = repr(value).replace(".", layout.decimal)
            cells[column or 0] = f'"{cell}"' if layout.delimiter in cell else cell
        return layout.delimiter.join(cells) + layout.newline

    def _sync(self) -> None:
        self._synced = monotonic()
        try:
            os.fsync(self._descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


_OPEN: WeakSet[Journal] = WeakSet()


def _close_all() -> None:
    """A forked worker would hold the lock, and go on holding it after a crash."""
    for journal in _OPEN:
        journal.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_all)
