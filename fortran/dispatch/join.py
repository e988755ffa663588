"""Makes one copy of the core. docs/architecture.md says why.

usage: join.py OUTPUT MODULE EXPORT,... [NAME=VALUE ...] SOURCE.f90 ...

Each source holds one module, and comes after those that it uses. They are joined into one, so that the compiler sees
every call, and drops what none can reach.
"""

import re
import sys
from pathlib import Path

#: The variables that hold the set, its inverse, the frame and the neighbourhood.
OWNERS = r"\b(?:\w+%)*(?:set|h|space|here)%"
CONSTANT = r"(?:[\d\s+*/(),-]|min|max)+"


def read(path: str) -> str:
    """With each statement on one line, and no comments other than directives."""
    text = re.sub(r"!(?!\$omp|GCC\$).*", "", Path(path).read_text("utf-8"))
    return "\n".join(line.rstrip() for line in re.sub(r"&\s*\n\s*", "", text).splitlines() if line.strip())


def fix_value(module: str, name: str, value: str) -> str:
    """For a parameter, or wherever a field of that name is read."""
    module = re.sub(rf"(parameter :: {name} = )\w+", rf"\g<1>{value}", module)
    return re.sub(rf"{OWNERS}{name}\b(?! = )", value, module)


def fix_shapes(module: str) -> str:
    """An array whose shape has become constant is put in its type, and so needs no allocation or descriptor."""
    shapes: dict[str, str] = {}

    def vectors(statement: re.Match[str]) -> str:
        arrays = dict(re.findall(r"(\w+)\((\d+)\)", statement[1]))
        if any(re.search(rf"allocated\(\w+%{name}\)", module) for name in arrays):
            return statement[0]
        start = f" = {statement[2]}" if statement[2] else ""
        shapes.update({name: f"({length}){start}" for name, length in arrays.items()})
        return "stat = 0"

    def matrix(call: re.Match[str]) -> str:
        name, rows, columns = call.groups()
        shapes[name] = f"(({rows} + grain - 1)/grain*grain + slack, ({columns} + 3)/4*4) = 0"
        return "continue"

    def components(line: re.Match[str]) -> str:
        kind, access = line[1], line[2] or ""
        return "\n".join(
            f"{kind}{access} :: {name}{shapes.pop(name)}"
            if name in shapes
            else f"{kind}, allocatable{access} :: {whole}"
            for whole, name in re.findall(r"((\w+)(?:\([:, ]+\))?)", line[3])
        )

    module = re.sub(r"allocate \(((?:\w+%\w+\(\d+\), )+)(?:source=(\S+), )?stat=stat\)", vectors, module)
    module = re.sub(rf"call allocate_matrix\(\w+%(\w+), (\d+), ({CONSTANT}), stat\)", matrix, module)
    head, body = module.split("\ncontains\n")
    head = re.sub(r"(?m)^( +\S+), allocatable(, private)? :: (.*)", components, head)
    if shapes:
        raise ValueError(
            f"{module.split()[1]} allocates {', '.join(shapes)}; leave that to the module that declares it"
        )
    return f"{head}\ncontains\n{body}"


def join(name: str, exports: str, modules: list[str]) -> str:
    joined = {module.split()[1] for module in modules}
    uses: list[str] = []
    declarations: list[str] = []
    procedures: list[str] = []
    for lines in map(str.splitlines, modules):
        middle = lines.index("contains")
        procedures += lines[middle + 1 : -1]
        for line in lines[1:middle]:
            if used := re.match(r" +use[ ,]+(\w+)", line):
                uses += [] if used[1] in joined else [line]
            elif not re.match(r"    (implicit none|private|public )", line):
                declarations.append(line.replace(", public ::", " ::"))
    head = [f"module {name}", *uses, "    implicit none", "    private", f"    public :: {exports}"]
    return "\n".join([*head, *declarations, "contains", *procedures, f"end module {name}", ""])


def main(output: str, name: str, exports: str, *rest: str) -> None:
    modules = [read(word) for word in rest if word.endswith(".f90")]
    for constant in (word.split("=") for word in rest if not word.endswith(".f90")):
        modules = [fix_value(module, *constant) for module in modules]
    text, target = join(name, exports, list(map(fix_shapes, modules))), Path(output)
    if not target.exists() or target.read_text("utf-8") != text:  # or it would be compiled again
        target.write_text(text, "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
