"""The flags of the command: the version and the kernels in use, or what a compiler needs to use the library."""

import argparse
import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

from .._extension import core
from .._version import __version__

KERNELS = ("portable", "avx2", "avx512")


def _directory(*parts: str) -> Path:
    """Of an installed file. An editable install keeps each file where it was written or built."""
    resource = files("bobyqa")
    for part in parts:
        resource = resource / part
    return Path(str(resource)).parent


def _fortran_run_time() -> list[str]:
    """The classic calls need it, from any language. C programs that make none must link without it."""
    for suffix in ("so", "dylib", "a") if shutil.which("gfortran") else ():
        asked = subprocess.run(
            ["gfortran", f"-print-file-name=libgfortran.{suffix}"], capture_output=True, text=True, check=False
        )
        if (library := Path(asked.stdout.strip())).is_absolute():
            return [f"-L{library.parent}", "-lgfortran"]
    return []


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cflags", action="store_true", help="print the flags that find bobyqa.h")
    parser.add_argument("--fflags", action="store_true", help="print the flags that find the Fortran modules")
    parser.add_argument("--libs", action="store_true", help="print the flags that link the library")
    parser.add_argument("--without-nag", action="store_true", help="leave out E04JCF, to use the NAG Library's own")
    parser.add_argument("--ilp64", action="store_true", help="take the classic calls with 64-bit integers")
    parser.add_argument("--cmake-dir", action="store_true", help="print the directory to give CMake as bobyqa_DIR")
    parser.add_argument("--pkgconfig-dir", action="store_true", help="print the directory for PKG_CONFIG_PATH")


def answer(parser: argparse.ArgumentParser, asked: argparse.Namespace) -> None:
    if asked.ilp64 and asked.without_nag:
        parser.error("--ilp64 brings E04JCF, which --without-nag leaves out; give one of them")

    flags = []
    if asked.cflags:
        flags.append(f"-I{_directory('include', 'bobyqa.h')}")
    if asked.cmake_dir:
        flags.append(str(_directory("lib", "cmake", "bobyqa", "bobyqa-config.cmake")))
    if asked.pkgconfig_dir:
        flags.append(str(_directory("lib", "pkgconfig", "bobyqa.pc")))
    if asked.fflags and asked.ilp64:
        flags.append(f"-I{_directory('include', 'ilp64', 'nag_library.mod')}")
    if asked.fflags:
        flags.append(f"-I{_directory('include', 'bobyqa.mod')}")
        if not (asked.without_nag or asked.ilp64):
            flags.append(f"-I{_directory('include', 'nag', 'nag_library.mod')}")
    if asked.libs:
        for library in (
            ["bobyqa_static"]
            if asked.without_nag
            else ["bobyqa_ilp64" if asked.ilp64 else "bobyqa_nag", "bobyqa_static"]
        ):
            flags += [f"-L{_directory('lib', f'lib{library}.a')}", f"-l{library}"]
        flags += [*_fortran_run_time(), "-lm"]
    if flags:
        print(*dict.fromkeys(flags))
        return

    kernels = KERNELS[max(core.instruction_set(), 0)]
    print(f"bobyqa {__version__}, {kernels} kernels")
    if (wanted := os.environ.get("BOBYQA_KERNELS") or kernels) != kernels:
        cause = "this CPU cannot run them" if wanted in KERNELS else f"it must be one of {', '.join(KERNELS)}"
        print(f"BOBYQA_KERNELS={wanted} is ignored: {cause}", file=sys.stderr)
