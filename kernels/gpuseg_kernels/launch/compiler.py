"""Have Numba compile an operator's kernels to object code that needs only the C library.

As a program, it compiles each unit that is named on its input, and writes it to the cache and to its
output. It ends with its input, and so with its parent. It does not import PyTorch.
"""

import gc
import importlib
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from gpuseg_kernels.launch import cache, machine_code
from gpuseg_kernels.launch.cache import Unit
from gpuseg_kernels.launch.cpu import PIECES, Declared, kernel

_OPTIONS = {
    # Reassociation lets sums vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # No reference counts: the caller owns all memory.
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}
_WORD = ir.IntType(64)
_FRAME = types.CPointer(types.int64)
# The words of a frame before the arguments: the next thread's number, and how many threads there are.
_HEADER = 2


def compile_unit(unit: Unit) -> machine_code.ObjectCode:
    """All kernels of an operator, for one floating type."""
    module = importlib.import_module(f"gpuseg_kernels.{unit.operator}.cpu")
    while PIECES:
        register_jitable(**_OPTIONS)(PIECES.pop())
    linked = llvm.parse_assembly("")
    entries = {}
    for declaration in vars(module).values():
        if isinstance(declaration, kernel):
            entry = _entry(declaration, unit.dtype)
            code = llvm.parse_assembly(entry.inspect_llvm())
            linked.triple, linked.data_layout = code.triple, code.data_layout
            linked.link_in(code)
            entries[declaration.name] = entry.native_name
    return machine_code.emit(linked, entries)


def _entry(declaration: kernel, real: str) -> Any:
    """A C function of a frame, which runs the kernel for each thread's number that it can claim."""
    body = register_jitable(**_OPTIONS)(declaration.function)
    arguments = _reader([_numba_type(declared, real) for declared in declaration.signature])

    def parallel(frame: Any) -> None:
        while True:
            thread = _claim(frame), frame[1]
            if thread[0] >= thread[1]:
                return
            body(*(thread, *arguments(frame)))

    def serial(frame: Any) -> None:
        body(*arguments(frame))

    function = parallel if declaration.is_parallel else serial
    function.__qualname__ = f"{declaration.operator}_{declaration.name}"
    options = {name: _OPTIONS[name] for name in ("fastmath", "error_model", "_nrt")}
    return numba.cfunc(types.void(_FRAME), **options)(function)


def _numba_type(declared: Declared, real: str) -> Any:
    names = {"real": real, "bool": "boolean"}
    scalar = getattr(types, names.get(declared.dtype, declared.dtype))
    return scalar if declared.axes is None else types.Array(scalar, declared.axes, "C")


def _add_one(typing_context: Any, frame: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], _WORD(1), "monotonic")

    return types.int64(frame), generate


_claim = intrinsic(_add_one)


def _reader(argument_types: list[Any]) -> Any:
    """A function from a frame to the tuple of arguments in it. `kernel.launch` writes the frame."""
    result = types.Tuple(argument_types)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = iter(range(_HEADER, sys.maxsize))

        def next_word() -> Any:
            return builder.load(builder.gep(values[0], [_WORD(next(places))]))

        found = [_read(context, builder, each, next_word) for each in argument_types]
        return context.make_tuple(builder, result, found)

    return intrinsic(lambda typing_context, frame: (result(frame), generate))


def _read(context: Any, builder: Any, numba_type: Any, next_word: Callable[[], Any]) -> Any:
    if numba_type == types.float64:
        return builder.bitcast(next_word(), ir.DoubleType())
    if not isinstance(numba_type, types.Array):
        return context.cast(builder, next_word(), types.int64, numba_type)
    array = context.make_array(numba_type)(context, builder)
    data = builder.inttoptr(next_word(), array.data.type)
    shape = [next_word() for _ in range(numba_type.ndim)]
    itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(numba_type.dtype)))
    strides = [itemsize]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
    )
    return array._getvalue()


def _serve() -> None:
    gc.set_threshold(100_000)  # Numba makes millions of objects, and frees few.
    units: queue.SimpleQueue[Unit] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            units.put(Unit(*line.split()))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # Nothing else that prints, such as one of Numba's debugging options, may get into the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    while True:
        unit = units.get()
        code = compile_unit(unit)
        cache.write(unit, code)
        code.write(answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
