"""The user's program: its command and input files, and one run of it in a folder."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import PurePath
from threading import Lock
from typing import TYPE_CHECKING, Any

from .._input.checks import InputError, shown
from .._store.text import decoded
from .keys import read_bytes, suggestion
from .outputs import COMPLAINTS, PRINTED, EvaluationError

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping
    from pathlib import Path

#: {{name}}, or {{name:15.8e}} for a program that reads fixed columns.
_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:\s][^{}:\n]*?)\s*(?::([^{}\n]*))?\}\}")
_SHELL_WORD = re.compile(r"\d?[<>].*|\|\|?|&&?|;")


class Program:
    def __init__(self, settings: Mapping[str, Any], home: Path, variables: Collection[str], written: set[str]) -> None:
        """`written` has the files that outputs are read from."""
        self._timeout, self._codes = settings.get("timeout", float("inf")), settings.get("exit_codes", [0])
        if not self._timeout > 0:
            raise InputError(f"timeout is {self._timeout}; give a positive number of seconds")
        if not self._codes or any(type(code) is not int for code in self._codes):
            raise InputError(f"exit_codes is {shown(self._codes)}; list the codes of a good run, such as [0, 1]")
        sources = {source: inside(f"templates.{source}", to) for source, to in settings.get("templates", {}).items()}
        if len({*sources.values()}) < len(sources):
            raise InputError("templates has two that become the same file; give each its own name")
        #: By the name that each gets in a folder.
        self.templates = {to: decoded(read_bytes("a template", home / name), name) for name, to in sources.items()}
        self._files = {inside("files", name): home / name for name in settings.get("files", ())}
        for path in (path for path in self._files.values() if not path.exists()):
            raise InputError(f"files has {path}, which does not exist; check the path")
        self._stdin = settings.get("stdin")
        if self._stdin and self._stdin not in {*self.templates, *self._files}:
            raise InputError(f"stdin is {self._stdin!r}; make that file by templates, or list it under files")
        self.command = _command(settings.get("command"), home, {*self.templates, *self._files, *written})
        texts = {"command": "\n".join(self.command)} | {name: str(self.templates[to]) for name, to in sources.items()}
        _check_placeholders(texts, variables)
        self._lock, self._is_stopped, self._running = Lock(), False, set["subprocess.Popen[bytes]"]()

    def run(self, values: Mapping[str, float], folder: Path) -> None:
        def filled(text: str) -> str:
            return _PLACEHOLDER.sub(lambda match: format(values[match[1]], match[2] or ""), text)

        for name in [*self._files, *self.templates]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._files.items():
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        for name, text in self.templates.items():
            lines = (filled(line.rstrip("\r\n")) + "\n" for line in text.lines())
            (folder / name).write_text("".join(lines), "utf-8" if text.mark() else text.encoding)
        code = self._wait_for(list(map(filled, self.command)), folder)
        if code not in self._codes:
            raise EvaluationError(f"the program ended with the code {code}, which is not among exit_codes")

    def _wait_for(self, command: list[str], folder: Path) -> int:
        with (
            open(folder / self._stdin if self._stdin else os.devnull, "rb") as given,
            open(folder / PRINTED, "wb") as printed,
            open(folder / COMPLAINTS, "wb") as complaints,
            self._lock,
        ):
            if self._is_stopped:
                raise EvaluationError("the run was interrupted")
            try:
                process = subprocess.Popen(
                    command, stdin=given, stdout=printed, stderr=complaints, cwd=folder, start_new_session=True
                )
            except OSError as error:
                raise EvaluationError(f"the program could not be started ({error.strerror})") from None
            self._running.add(process)
        try:
            return process.wait(None if self._timeout > 1e8 else self._timeout)
        except subprocess.TimeoutExpired:
            raise EvaluationError(f"the program ran past the timeout of {self._timeout:g} s") from None
        finally:
            with self._lock:
                self._running.remove(process)
                _kill(process)
            process.wait()

    def stop(self) -> None:
        """Ends those that are running, and starts no more."""
        with self._lock:
            self._is_stopped = True
            for process in self._running:
                _kill(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With whatever it has started."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)


def inside(key: str, name: Any) -> str:
    """The name of a file in an evaluation's folder."""
    if not isinstance(name, str) or not PurePath(name).parts or PurePath(name).anchor or ".." in PurePath(name).parts:
        raise InputError(f"{key} has {shown(name)}; give the name of a file within the evaluation's folder")
    return name


def _command(given: Any, home: Path, local: set[str]) -> list[str]:
    """A word that names a file beside the TOML file becomes its whole path, unless each folder has its own."""
    if isinstance(given, str):
        tight = _PLACEHOLDER.sub(lambda match: f"{{{{{match[1]}:{match[2] or ''}}}}}", given)
        try:
            words = shlex.split(tight.replace("\\", "\\\\") if sys.platform == "win32" else tight)
        except ValueError as error:
            raise InputError(f"command is {given!r}: {error}; close its quotes") from None
        for word in (word for word in words if _SHELL_WORD.fullmatch(word) and word in given.split()):
            raise InputError(f'command has {word!r}, but no shell runs it; give stdin = "file", or put it in a script')
    else:
        words = given or []
    if not words or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise InputError(f'command is {shown(given)}; give the program and its arguments, as in command = "./model in"')
    local = set(map(os.path.normpath, local))
    is_beside = [os.path.normpath(word) not in local and os.path.isfile(home / word) for word in words]
    whole = [str(home / word) if beside else word for word, beside in zip(words, is_beside, strict=True)]
    if os.path.normpath(words[0]) not in local and not shutil.which(whole[0]):
        cure = "make it executable" if is_beside[0] else "give its path, from the folder of this file"
        raise InputError(f"command begins with {words[0]!r}, which cannot be run; {cure}")
    return whole


def _check_placeholders(texts: Mapping[str, str], variables: Collection[str]) -> None:
    used = set()
    for where, text in texts.items():
        for match in _PLACEHOLDER.finditer(text):
            used.add(match[1])
            if match[1] not in variables:
                cure = f"add it to [variables], or {suggestion(match[1], variables)}"
                raise InputError(f"{where} has the placeholder {match[0]}, which is no variable; {cure}")
            try:
                format(1.0, match[2] or "")
            except ValueError:
                raise InputError(f"{where} has {match[0]}, whose format is unknown; write one such as 15.8e") from None
    for name in (name for name in variables if name not in used):
        raise InputError(f"variables.{name} never reaches the program; put {{{{{name}}}}} in a template or the command")
