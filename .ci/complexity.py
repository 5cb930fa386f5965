"""Fail if a function under the given folders has more branches than a reader can hold in mind."""

import sys
from collections.abc import Iterator
from pathlib import Path

from radon.visitors import Class, ComplexityVisitor, Function

# Cyclomatic complexity. Radon counts conditional expressions, comprehensions and boolean operators.
LIMIT = 15


def functions(block: Class | Function) -> Iterator[Function]:
    """Those in `block`, at any depth."""
    if isinstance(block, Function):
        yield block
        inner = block.closures
    else:
        inner = block.methods + block.inner_classes
    for part in inner:
        yield from functions(part)


def faults(path: Path) -> Iterator[str]:
    module = ComplexityVisitor.from_code(path.read_text("utf-8"))
    for block in module.functions + module.classes:
        for function in functions(block):
            if function.complexity > LIMIT:
                place = f"{path}:{function.lineno}"
                yield f"{place}: {function.name} has a complexity of {function.complexity}"


if __name__ == "__main__":
    paths = sorted(path for folder in sys.argv[1:] for path in Path(folder).rglob("*.py"))
    found = [fault for path in paths for fault in faults(path)]
    if found or not paths:
        sys.exit("\n".join(found) or "no Python file was found")
    print(f"No function of {len(paths)} files has a complexity above {LIMIT}.")
