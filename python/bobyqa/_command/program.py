"""The user's program: its command and input files, and one run of it in a folder."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
from codecs import BOM_UTF8
from pathlib import Path, PurePath
from threading import Lock
from typing import TYPE_CHECKING, Any

from .._input.checks import InputError, shown
from .._run.workers.reaper import MARK, Reaper, end_family
from .._store.text import decoded
from .keys import read_bytes, suggestion
from .outputs import COMPLAINTS, PRINTED, EvaluationError

if TYPE_CHECKING:
    from collections.abc import Mapping

#: {{name}}, or {{name:15.8e}} for a program that reads fixed columns.
_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:\s][^{}:\n]*?)\s*(?::([^{}\n]*))?\}\}")
_SHELL_WORD = re.compile(r"\d?[<>].*|\|\|?|&&?|;")
_SCRIPTS = (
    ".py",
    ".pyz",
    ".sh",
    ".bash",
    ".csh",
    ".r",
    ".jl",
    ".m",
    ".pl",
    ".rb",
    ".js",
    ".lua",
    ".tcl",
    ".jar",
    ".ps1",
)
#: The time that a file of outputs is given before the program runs, so that it shows whether it was written.
LONG_AGO = 10**9

#: The placeholder for the number of the evaluation.
EVALUATION = "evaluation"


class Program:
    def __init__(
        self, settings: Mapping[str, Any], home: Path, variables: Mapping[str, Any], written: set[str]
    ) -> None:
        """`variables` has a value of each. `written` has the files that outputs are read from."""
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
        self._modes = {to: (home / name).stat().st_mode & 0o777 | 0o600 for name, to in sources.items()}
        self._files = {inside("files", name): home / name for name in settings.get("files", ())}
        for path in (path for path in self._files.values() if not path.exists()):
            raise InputError(f"files has {path}, which does not exist; check the path")
        self._stdin = settings.get("stdin")
        if self._stdin and self._stdin not in {*self.templates, *self._files}:
            raise InputError(f"stdin is {self._stdin!r}; make that file by templates, or list it under files")
        self.command, named = _command(settings.get("command"), home, {*self.templates, *self._files, *written})
        self._files |= named
        self._written = written - {PRINTED, COMPLAINTS}
        texts = {"command": "\n".join(self.command)} | {name: str(self.templates[to]) for name, to in sources.items()}
        _check_placeholders(texts, variables)
        self._lock, self._is_stopped, self._running = Lock(), False, dict["subprocess.Popen[bytes]", str]()
        self._reaper: Reaper | None = None

    def run(self, values: Mapping[str, Any], folder: Path) -> dict[str, bytes]:
        """Returns what was in the files of outputs before it ran."""
        self._furnish(values, folder)
        earlier = {name: (folder / name).read_bytes() for name in self._written if (folder / name).is_file()}
        for name in earlier:
            os.utime(folder / name, (LONG_AGO, LONG_AGO))
        code = self._wait_for([_filled(word, values) for word in self.command], folder)
        if self._is_stopped:  # what it wrote may be cut short, whatever its code
            raise EvaluationError("the run was interrupted")
        if code not in self._codes:
            raise EvaluationError(f"the program ended with the code {code}, which is not among exit_codes")
        for name in earlier:
            if (folder / name).is_file() and (folder / name).stat().st_mtime == LONG_AGO:
                raise EvaluationError(f"the program did not write {name}, which is only the copy that it was given")
        return earlier

    def _furnish(self, values: Mapping[str, Any], folder: Path) -> None:
        for name in [*self._files, *self.templates]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, copy_function=_copy, dirs_exist_ok=True)
            else:
                _copy(source, folder / name)
        for name, text in self.templates.items():
            lines = (_filled(line.rstrip("\r\n"), values) + "\n" for line in text.lines())
            (folder / name).write_text("".join(lines), "utf-8" if text.mark() else text.encoding)
            (folder / name).chmod(self._modes[name])

    def _wait_for(self, command: list[str], folder: Path) -> int:
        with (
            open(folder / self._stdin if self._stdin else os.devnull, "rb") as given,
            open(folder / PRINTED, "wb") as printed,
            open(folder / COMPLAINTS, "wb") as complaints,
            self._lock,
        ):
            if self._is_stopped:
                raise EvaluationError("the run was interrupted")
            reaper = self._reaper = self._reaper or Reaper()
            mark = f"{reaper.mark}{folder.name}-"
            streams: Any = {"stdin": given, "stdout": printed, "stderr": complaints}
            try:
                process = subprocess.Popen(
                    command, cwd=folder, env=os.environ | {MARK: mark}, start_new_session=True, **streams
                )
            except OSError as error:
                raise EvaluationError(f"the program could not be started ({error.strerror})") from None
            self._running[process] = mark
            reaper.watch(process.pid)
        try:
            code: int = process.wait(None if self._timeout > 1e8 else self._timeout)
            mark = ""  # a server that it has started may be serving the others, so it lasts as long as the run
            return code
        except subprocess.TimeoutExpired:
            raise EvaluationError(f"the program ran past the timeout of {self._timeout:g} s") from None
        finally:
            if mark or sys.platform != "win32":
                end_family(process.pid, mark)
            process.wait()
            with self._lock:
                del self._running[process]
                if self._reaper is not None:
                    reaper.watch(process.pid, is_running=False)

    def stop(self) -> None:
        """Ends those that are running, and starts no more."""
        with self._lock:
            self._is_stopped = True
            for process, mark in self._running.items():
                end_family(process.pid, mark)
            reaper, self._reaper = self._reaper, None
        if reaper is not None:
            reaper.close()


def _filled(text: str, values: Mapping[str, Any]) -> str:
    return _PLACEHOLDER.sub(lambda match: _written(match[1], values[match[1]], match[2] or ""), text)


def _written(name: str, value: Any, form: str) -> str:
    """A real number has a point, unless the format asks for no decimals: Fortran and YAML read 1e-05 as something
    else."""
    text = str(value).lower() if isinstance(value, bool) else format(value, form)
    if isinstance(value, float) and "." not in text and not re.search(r"\.0[a-zA-Z%]?$", form):
        pointed = re.sub(r"\d+", r"\g<0>.0", text, count=1)
        text = re.sub(r"^ {1,2}| {1,2}$", "", pointed, count=1)
    width = re.fullmatch(r"\D*(\d+)(\.\d+)?\D*", form)
    if width and "." not in form[: width.start(1)] and len(text) > int(width[1]) > 0:
        raise EvaluationError(f"{name} is {text}, which overflows its {int(width[1])} columns; widen its format")
    return text


def _is_windows_script(path: Path | str) -> bool:
    """A script for a Unix shell or kernel, saved so that they cannot read it."""
    with open(path, "rb") as file:
        first = file.readline(500)
    is_script = first.removeprefix(BOM_UTF8).startswith(b"#!") or PurePath(path).suffix in (".sh", ".bash")
    return sys.platform != "win32" and is_script and (first.endswith(b"\r\n") or first.startswith(BOM_UTF8))


def _copy(source: Path | str, to: Path | str) -> None:
    shutil.copy(source, to)
    os.chmod(to, os.stat(to).st_mode | 0o600)
    if _is_windows_script(to):
        Path(to).write_bytes(Path(to).read_bytes().removeprefix(BOM_UTF8).replace(b"\r\n", b"\n"))


def inside(key: str, name: Any) -> str:
    """The name of a file in an evaluation's folder."""
    if not isinstance(name, str) or not PurePath(name).parts or PurePath(name).anchor or ".." in PurePath(name).parts:
        raise InputError(f"{key} has {shown(name)}; give the name of a file within the evaluation's folder")
    return name


def _command(given: Any, home: Path, local: set[str]) -> tuple[list[str], dict[str, Path]]:
    """The words, and the files that they name beside the TOML file. The first that is a program or a script is run
    where it lies, so that it finds what lies with it. Each folder gets a copy of the others, which it may write to."""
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
    local, copied, has_program = set(map(os.path.normpath, local)), {}, False
    whole = list(words)
    for i, word in enumerate(words):
        path = home / word
        if os.path.normpath(word) in local or os.path.isabs(word) or not os.path.isfile(path):
            has_program |= os.path.normpath(word) in local and (i == 0 or path.suffix.lower() in _SCRIPTS)
            continue
        is_program = not has_program and (i == 0 or _is_program(path))
        has_program |= is_program
        if is_program and i == 0 and not os.access(path, os.X_OK):
            raise InputError(f"command begins with {word!r}, which cannot be run; make it executable")
        if is_program and not (_is_windows_script(path) and (i == 0 or path.suffix != ".py")):
            whole[i] = str(path)
        else:
            name = os.path.normpath(word) if ".." not in PurePath(word).parts else f"given-{i}/{path.name}"
            copied[name], whole[i] = path, os.path.join(".", name) if is_program or name != word else word
    if os.path.normpath(whole[0]) not in {*local, *copied} and not shutil.which(whole[0]):
        raise InputError(
            f"command begins with {words[0]!r}, which cannot be run; give its path, from the folder of this file"
        )
    if os.path.normpath(words[0]) in local:
        whole[0] = os.path.join(".", os.path.normpath(words[0]))
    return whole, copied


def _is_program(path: Path) -> bool:
    if path.suffix.lower() in _SCRIPTS:
        return True
    with open(path, "rb") as file:
        return file.read(5).removeprefix(BOM_UTF8).startswith((b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe"))


def _check_placeholders(texts: Mapping[str, str], variables: Mapping[str, Any]) -> None:
    used = set()
    for where, text in texts.items():
        for match in _PLACEHOLDER.finditer(text):
            used.add(match[1])
            if match[1] not in variables and match[1] != EVALUATION:
                cure = f"add it to [variables], or {suggestion(match[1], variables)}"
                raise InputError(f"{where} has the placeholder {match[0]}, which is no variable; {cure}")
            try:
                format(variables.get(match[1], 1), match[2] or "")
            except ValueError:
                raise InputError(
                    f"{where} has {match[0]}, whose format does not suit it; "
                    "write one such as 15.8e, or 5d for a whole number"
                ) from None
    for name in (name for name in variables if name not in used):
        raise InputError(f"variables.{name} never reaches the program; put {{{{{name}}}}} in a template or the command")
