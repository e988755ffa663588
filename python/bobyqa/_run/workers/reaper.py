"""Ends a process with all that it has started. Run as a script, it does so once its parent has died, however that came
about. So it imports nothing of bobyqa's.

A process belongs to a leader if it is in the session that the leader began. On Linux, one that has left that is known
by a mark in the environment that it inherited."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

MARK = "BOBYQA_OWNER"
#: Each may find processes that were started during the last.
MOST_SWEEPS = 50


def end_family(leader: int, mark: str = "") -> None:
    """With a mark, also the processes whose own begins with it."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True, check=False)
        return
    ended = {os.getpid()}
    for _ in range(MOST_SWEEPS):
        members = {pid for pid in _processes() - ended if _belongs(pid, leader, mark)}
        if not members:
            return
        for pid in members:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        ended |= members


def _processes() -> set[int]:
    if sys.platform == "linux":
        return {int(name) for name in os.listdir("/proc") if name.isdigit()}
    listed = subprocess.run(["ps", "-A", "-o", "pid="], capture_output=True, check=False)
    return set(map(int, listed.stdout.split()))


def _belongs(pid: int, leader: int, mark: str) -> bool:
    with suppress(OSError):
        if leader and os.getsid(pid) == leader:
            return True
        return bool(mark) and f"\0{MARK}={mark}".encode() in b"\0" + Path(f"/proc/{pid}/environ").read_bytes()
    return False


class Reaper:
    """Watches leaders for as long as this process lives, or until it is closed."""

    def __init__(self) -> None:
        self.mark = f"{os.urandom(8).hex()}-"
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, self.mark],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def watch(self, leader: int, is_running: bool = True) -> None:
        with suppress(OSError):
            self._process.stdin.write(b"%d\n" % (leader if is_running else -leader))  # type: ignore[union-attr]

    def close(self) -> None:
        self._process.communicate()


def _outlive_parent(mark: str) -> None:
    leaders = set[int]()
    for leader in map(int, sys.stdin):
        leaders = (leaders | {leader}) - {-leader, -abs(leader)}
    for leader in leaders | ({0} if sys.platform != "win32" else set()):
        end_family(leader, mark)


if __name__ == "__main__":
    _outlive_parent(sys.argv[1])
