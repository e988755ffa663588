"""A file that one process at a time may write, and that survives a power cut."""

from __future__ import annotations

import errno
import os
import stat
import sys
from contextlib import suppress
from typing import TYPE_CHECKING
from weakref import WeakSet

from .._input.checks import InputError

if TYPE_CHECKING:
    from collections.abc import Iterable


class LockedFile:
    _descriptor = -1
    _status: os.stat_result

    def __init__(self, name: str) -> None:
        self.name, self._path = name, os.path.abspath(name)
        self._open()
        _OPEN.add(self)

    def __del__(self) -> None:
        self.close()

    def _open(self) -> None:
        try:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        except OSError as error:
            raise InputError(
                f"journal {self.name} cannot be opened ({error.strerror}); give a path to write to"
            ) from error
        status = os.fstat(descriptor)
        if not _lock(descriptor):
            os.close(descriptor)
            if any(other._descriptor >= 0 and os.path.samestat(other._status, status) for other in _OPEN):
                cure = "it is in this process, so if it is a Solver, call its close() or delete it"
            else:
                cure = "wait for it, close its Solver or end its process, or use another file"
            raise InputError(f"journal {self.name} is in use by another run; {cure}")
        self._descriptor, self._status, self._size = descriptor, status, status.st_size
        self._is_regular = stat.S_ISREG(status.st_mode)
        self._is_listed = False  # for certain, in its directory

    def read(self) -> bytes:
        if not self._is_regular:
            return b""
        with open(self._descriptor, "rb", closefd=False) as file:
            file.seek(0)
            data = file.read()
        self._size = len(data)
        return data

    def was_changed(self) -> bool:
        """By another program: editors and `sed -i` put a new file in its place."""
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return True
        return self._is_regular and not (os.path.samestat(status, self._status) and status.st_size == self._size)

    def reopen(self) -> None:
        self.close()
        self._open()

    def write(self, offset: int, data: bytes) -> None:
        """The file then ends with the data. If that fails, it is as it was."""
        before, unwritten, covered = self._size, data, b""
        try:
            if self._is_regular:
                os.lseek(self._descriptor, offset, os.SEEK_SET)
                if offset < before:
                    covered = os.read(self._descriptor, before - offset)
                    os.lseek(self._descriptor, offset, os.SEEK_SET)
                if offset + len(data) < before:
                    os.ftruncate(self._descriptor, offset)
            while unwritten:
                unwritten = unwritten[os.write(self._descriptor, unwritten) :]
        except OSError:
            with suppress(OSError):
                os.ftruncate(self._descriptor, before)
                os.lseek(self._descriptor, offset, os.SEEK_SET)
                os.write(self._descriptor, covered)
            raise
        self._size = offset + len(data)

    def replace(self, parts: Iterable[bytes]) -> int:
        """At once: a crash leaves the old file or the new. Returns its size."""
        from tempfile import mkstemp

        target = os.path.realpath(self._path)
        descriptor, temporary = mkstemp(dir=os.path.dirname(target), prefix=os.path.basename(target))
        try:
            with open(descriptor, "wb") as file:
                file.writelines(parts)
                file.flush()
                _force(descriptor)
            os.chmod(temporary, stat.S_IMODE(self._status.st_mode))
            if sys.platform == "win32":  # which cannot rename over an open file
                self.close()
            os.replace(temporary, target)
        except BaseException:
            with suppress(OSError):
                os.unlink(temporary)
            raise
        self.reopen()
        self.force()
        return self._size

    def force(self) -> None:
        """To the disk, with its name."""
        _force(self._descriptor)
        if not self._is_listed:
            with suppress(OSError):  # Windows, and some file systems, cannot
                directory = os.open(os.path.dirname(os.path.realpath(self._path)), os.O_RDONLY)
                try:
                    os.fsync(directory)
                finally:
                    os.close(directory)
            self._is_listed = True

    @property
    def is_open(self) -> bool:
        return self._descriptor >= 0

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


def _lock(descriptor: int) -> bool:
    """The system drops the lock when the process dies, so none is ever stale."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, 2**31 - 2, os.SEEK_SET)  # a byte that no reader will want
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)  # otherwise the file system has no locks
    return True


def _force(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise


_OPEN: WeakSet[LockedFile] = WeakSet()


def _close_all() -> None:
    """A forked worker would hold the lock, and go on holding it after a crash."""
    for file in _OPEN:
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_all)
