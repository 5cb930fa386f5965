"""The public interface is a promise. `stored/interface.txt` may gain lines and options, and lose none.

After adding to it, run this file as a script to bring the list up to date.
"""

import dataclasses
import inspect
import types
from pathlib import Path

import typer

import gpuseg
from gpuseg.cli.main import app

STORED = Path(__file__).parent / "stored/interface.txt"


def signature(function):
    found = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"]
    return str(inspect.Signature([x for x in bare if not x.name.startswith("_")]))


def described(name, value):
    if isinstance(value, types.ModuleType):
        for member in sorted(value.__all__):
            yield from described(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif issubclass(value, BaseException):
        yield f"{name}({value.__base__.__name__})"
    else:
        fields = (
            [x.name for x in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        # Results and the like are made by gpuseg, so their fields are promised but their making is not.
        made_by_us = issubclass(value, gpuseg.Result) or any(
            x.startswith("_")
            and inspect.signature(value).parameters[x].default is inspect.Parameter.empty
            for x in fields
        )
        yield name + ("" if made_by_us else signature(value))
        # The methods of a task are there for `jobs.run` alone.
        bases = [] if issubclass(value, gpuseg.jobs.task.Task) else value.__mro__
        members = {x for base in bases if base.__module__.startswith("gpuseg") for x in vars(base)}
        for member in sorted(x for x in {*members, *fields} if not x.startswith("_")):
            method = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(method) if callable(method) else "")


def interface():
    lines = list(described("gpuseg", gpuseg))
    for name, command in typer.main.get_command(app).commands.items():
        flags = (" ".join(x.opts + x.secondary_opts) for x in command.params if x.opts[0][0] == "-")
        lines += [f"gpuseg {name} {flag}" for flag in flags]
    return lines


def test_the_public_names_and_signatures_are_those_on_record():
    assert interface() == STORED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    STORED.write_text("\n".join(interface()) + "\n", "utf-8")
