"""Decide where each input's results go, so that none overwrites another or an input."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import typer

_EXACT = (".png", ".tif", ".tiff", ".npy")
_PICTURES = (*_EXACT, ".jpg", ".jpeg", ".webp", ".bmp", ".gif", ".mat")


@dataclass(frozen=True)
class Target:
    """An input, the array in it that was asked for, and its label file."""

    source: Path
    variable: str | None
    output: Path

    def beside(self, role: str) -> Path:
        """The place of a further picture, such as the preview. A role may bring its own suffix."""
        return _beside(self.output, role)


def split_variable(argument: Path) -> tuple[Path, str | None]:
    """`cube.mat:bands` names one array in a file."""
    name, _, variable = str(argument).rpartition(":")
    if not argument.exists() and variable.isidentifier() and Path(name).is_file():
        return Path(name), variable
    return argument, None


def plan(
    inputs: Sequence[Path], output: Path, *, roles: Sequence[str] = (), keep: Sequence[Path] = ()
) -> list[Target]:
    """A target for each input. `roles` are the further pictures, and `keep` other inputs."""
    sources = list(dict.fromkeys(_expand(inputs, output)))
    if not sources:
        raise typer.BadParameter(
            f"no pictures in {', '.join(map(str, inputs))}", param_hint="INPUT"
        )
    suffix = "" if output.is_dir() else output.suffix.lower()
    if suffix in _PICTURES:
        if suffix not in _EXACT:
            raise _wrong(f"{suffix} cannot hold labels exactly; use {', '.join(_EXACT)}")
        if len(sources) > 1:
            raise _wrong(
                f"{output} is one file, but there are {len(sources)} inputs; name a folder"
            )
        outputs = [output]
    elif output.is_file():
        raise _wrong(f"{output} is a file; name a folder, or a file ending in {', '.join(_EXACT)}")
    else:
        outputs = [output / name for name in _names([place for *_, place in sources], roles)]
    targets = [Target(*source[:2], path) for source, path in zip(sources, outputs, strict=True)]
    protect(
        [path for target in targets for path in (target.output, *map(target.beside, roles))],
        [*keep, *(target.source for target in targets)],
    )
    return targets


def protect(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse the call if an output is one of the inputs, under any name."""
    taken = {_identity(path) for path in inputs if path.exists()}
    for path in outputs:
        if path.exists() and _identity(path) in taken:
            raise _wrong(f"{path} is an input and would be overwritten; choose another place")


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _beside(output: Path, role: str) -> Path:
    return output.with_name(f"{output.stem}.{role}" + ("" if "." in role else ".png"))


def _wrong(message: str) -> Exception:
    return typer.BadParameter(message, param_hint="--output")


def _expand(inputs: Sequence[Path], output: Path) -> Iterator[tuple[Path, str | None, Path]]:
    """Each file, its variable, and its place in the mirrored tree."""
    for given in inputs:
        if not given.is_dir():
            source, variable = split_variable(given)
            yield source, variable, Path(source.name)
            continue
        results_inside = given.resolve() in output.resolve().parents
        for path in sorted(given.rglob("*")):
            place = path.relative_to(given)
            hidden = any(part.startswith(".") for part in place.parts)
            is_result = results_inside and path.resolve().is_relative_to(output.resolve())
            if path.suffix.lower() in _PICTURES and path.is_file() and not (hidden or is_result):
                yield path, None, place


def _names(places: Sequence[Path], roles: Sequence[str]) -> Iterator[Path]:
    """`<stem>.png`. Inputs that share a stem keep their suffix, and then get a number."""

    def key(path: Path) -> str:
        return str(path).casefold()  # Many file systems ignore case.

    stems = Counter(key(place.with_suffix("")) for place in places)
    taken: set[str] = set()
    for place in places:
        stem = place.stem if stems[key(place.with_suffix(""))] == 1 else place.name
        name, number = place.with_name(f"{stem}.png"), 1
        while (files := {key(name), *(key(_beside(name, role)) for role in roles)}) & taken:
            number += 1
            name = place.with_name(f"{stem}-{number}.png")
        taken |= files
        yield name
