"""Writes one unit of a copy of the core. docs/architecture.md says why.

usage: join.py OUTPUT UNIT ENTRY,... [MACRO=VALUE ...] [UNIT: SOURCE ...] ...

Each source holds one module, and comes after those that it uses. A unit joins its modules into one, so that the
compiler sees every call, and drops what none can reach. Only `module`, `use` and access statements are changed.
The entry `public` exports all that its modules do.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

USE = re.compile(r" +use (\w+)(?:, only: (.*))?")


class Module(NamedTuple):
    name: str
    head: list[str]
    procedures: list[str]


def read(path: str) -> Module:
    """With each statement on one line, and no comments other than directives."""
    text = re.sub(r"!(?!\$omp|GCC\$).*", "", Path(path).read_text("utf-8"))
    lines = [line.rstrip() for line in re.sub(r"&\s*\n\s*", "", text).splitlines() if line.strip()]
    first = next(i for i, line in enumerate(lines) if line.startswith("module "))
    middle = lines.index("contains") if "contains" in lines else len(lines) - 1
    return Module(lines[first].split()[1], lines[first + 1 : middle], lines[middle + 1 : -1])


def join(unit: str, entries: list[str], units: dict[str, list[Module]]) -> list[str]:
    def home(module: str, user: str) -> str | None:
        """The unit from which another gets this module: the last that has it, up to itself."""
        earlier = [*units][: [*units].index(user) + 1]
        return next((each for each in earlier[::-1] if any(own.name == module for own in units[each])), None)

    exports = {entry for entry in entries if any(f"subroutine {entry}(" in "".join(m.procedures) for m in units[unit])}
    uses, declarations = [], []
    for user, modules in units.items():
        for line in (line for module in modules for line in module.head):
            used = USE.fullmatch(line)
            source = used and home(used[1], user)
            if user != unit:
                exports.update(used[2].split(", ") if used and source == unit else ())
            elif used and source:
                uses += [] if source == unit else [f"    use bobyqa_{source}, only: {used[2]}"]
            elif line.startswith(("    use", "#")):  # a condition may enclose either kind of line
                uses.append(line)
                declarations += [line] if line.startswith("#") else []
            elif "public" in entries and line.startswith("    public ::"):
                exports.update(line.partition(":: ")[2].split(", "))
            elif not re.match(r"    (implicit none|private|public )", line):
                declarations.append(line if "public" in entries else line.replace(", public ::", " ::"))
    name, procedures = f"bobyqa_{unit}", [line for module in units[unit] for line in module.procedures]
    head = [f"module {name}", *uses, "    implicit none", "    private", f"    public :: {', '.join(sorted(exports))}"]
    return [*head, *declarations, "contains", *procedures, f"end module {name}"]


def main(output: str, unit: str, entries: str, *words: str) -> None:
    macros, units = [], dict[str, list[Module]]()
    for word in words:
        if word.endswith(":"):
            modules = units[word[:-1]] = []
        elif units:
            modules.append(read(word))
        else:
            macros.append(f"#define {word.replace('=', ' ')}")
    text = "\n".join([*macros, '#include "sizes.h"', *join(unit, entries.split(","), units), ""])
    if not (target := Path(output)).exists() or target.read_text("utf-8") != text:  # or it would be compiled again
        target.write_text(text, "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
