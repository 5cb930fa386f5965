"""Object code: how it is made, written as bytes, and loaded into this process."""

import ctypes
import functools
import hashlib
import json
import os
import sys
from collections.abc import Callable
from typing import IO, Any, NamedTuple, TypeAlias

import llvmlite.binding as llvm

# A kernel's entry, which takes the address of its frame.
Entry: TypeAlias = Callable[[Any], None]

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# Loaded code lives as long as its engine.
_engines: list[Any] = []


class ObjectCode(NamedTuple):
    """An object file, the symbol of each kernel in it, and the symbols that it takes from outside."""

    content: bytes
    entries: dict[str, str]
    imports: list[str]

    def write(self, stream: IO[bytes]) -> None:
        """As a line with the length and the digest of the rest, a line of JSON, and the content."""
        rest = json.dumps([self.entries, self.imports]).encode() + b"\n" + self.content
        stream.write(f"{len(rest)} {hashlib.sha256(rest).hexdigest()}\n".encode() + rest)

    @classmethod
    def read(cls, stream: IO[bytes]) -> "ObjectCode | None":
        """None if it is cut short or damaged."""
        length, _, digest = stream.readline(100).strip().partition(b" ")
        if not length.isdigit() or len(length) > 9:
            return None
        rest = stream.read(int(length))
        if hashlib.sha256(rest).hexdigest().encode() != digest:
            return None
        symbols, _, content = rest.partition(b"\n")
        return cls(content, *json.loads(symbols))


@functools.cache
def target() -> tuple[str, str, str]:
    """The triple, processor and features to compile for. Numba's variables for those are obeyed."""
    processor = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if processor == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform.
            features = ""
    return llvm.get_process_triple(), processor, features


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, processor, features = target()
    architecture = llvm.Target.from_triple(triple)
    # What LLVM's loader needs, and what Numba uses.
    relocation = {"x86": "static", "ppc": "pic"}.get(architecture.name[:3], "default")
    return architecture.create_target_machine(
        processor, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def emit(module: Any, entries: dict[str, str]) -> ObjectCode:
    """Of an optimised LLVM module."""
    imports = [
        symbol.name
        for symbol in (*module.functions, *module.global_variables)
        if symbol.is_declaration and not symbol.name.startswith("llvm.")
    ]
    return ObjectCode(_machine().emit_object(module), entries, imports)


def load(code: ObjectCode) -> dict[str, Entry]:
    """Each kernel's entry. A call of one releases the interpreter's lock."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    if sys.platform != "linux" or not all(map(llvm.address_of_symbol, code.imports)):
        _define_numbas_symbols()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    engine.finalize_object()
    _engines.append(engine)
    return {name: _ENTRY(engine.get_function_address(x)) for name, x in code.entries.items()}


def _define_numbas_symbols() -> None:
    """Numba supplies what a platform's C library lacks, and SVML if that is installed."""
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()
