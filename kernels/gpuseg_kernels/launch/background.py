"""Compile kernels in another process, while the caller does without them.

A thread would not do: through the interpreter's lock it slows the caller threefold. The thread here
only waits, for its turn among the processes that share the cache, and for the compiler's answers.
"""

import atexit
import contextlib
import io
import logging
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from gpuseg_kernels.launch import cache
from gpuseg_kernels.launch.cache import Unit
from gpuseg_kernels.launch.machine_code import ObjectCode

# At the lowest priority, 19, the compiler would never finish beside a job that keeps all cores busy.
_NICENESS = 10
# After this many compilers have failed or been killed, none is started.
_ATTEMPTS = 2
# At once, for `compile_together`. Each takes a few hundred megabytes.
_MOST_COMPILERS = 6


class Compiler:
    """A process that compiles units, and ends when this one does."""

    def __init__(self) -> None:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise OSError("this program has no Python interpreter to start")
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path))),
            "OPENBLAS_NUM_THREADS": "1",
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "gpuseg_kernels.launch.compiler"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,  # A forked child can then close the pipes, since they have no locks.
            env=os.environ | settings,
            # A group of its own, so that interrupting a notebook's cell leaves it running.
            process_group=0 if os.name == "posix" else None,
        )

    def lower_priority(self) -> None:
        if sys.platform != "win32":
            niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, niceness)

    def compile(self, unit: Unit) -> ObjectCode:
        """The process has also written it to the cache, if that can be written."""
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(f"{unit.operator} {unit.dtype}\n".encode())
        with open(self._process.stdout.fileno(), "rb", closefd=False) as answers:
            code = ObjectCode.read(answers)
        if code is None:
            raise OSError(
                f"the compiler ended while it worked on {unit.operator}; "
                "`gpuseg doctor` compiles in its own process, and shows why"
            )
        return code

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self.close_pipes()

    def close_pipes(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            if isinstance(pipe, io.IOBase):
                pipe.close()


class _Orders:
    """One process's orders. They stay pending until all are done, so that a method's arrive together."""

    def __init__(self) -> None:
        self.pending: list[Unit] = []
        self.results: dict[Unit, ObjectCode] = {}
        self.compiler: Compiler | None = None
        self._failures = 0
        self._lock = threading.Lock()

    def add(self, unit: Unit) -> None:
        with self._lock:
            if unit in self.pending or self._failures >= _ATTEMPTS:
                return
            self.pending.append(unit)
            if len(self.pending) > 1:
                return
            try:
                threading.Thread(target=self._work, name="gpuseg-compiler", daemon=True).start()
            except RuntimeError:  # The interpreter is shutting down, or may start no more threads.
                self.pending = []

    def _work(self) -> None:
        with cache.turn_to_compile():
            try:
                while unit := self._next():
                    self.results[unit] = cache.read(unit) or self._compile(unit)
            except (OSError, ValueError) as error:
                logging.getLogger("gpuseg_kernels").debug("Kernels were not compiled: %s", error)
                with self._lock:
                    self._failures += 1
                    self._finish()

    def _next(self) -> Unit | None:
        with self._lock:
            for unit in self.pending:
                if unit not in self.results:
                    return unit
            self._finish()
            return None

    def _compile(self, unit: Unit) -> ObjectCode:
        if self.compiler is None:
            self.compiler = Compiler()
            self.compiler.lower_priority()
        return self.compiler.compile(unit)

    def _finish(self) -> None:
        if self.compiler:
            self.compiler.close()
        self.compiler = None
        self.pending = []

    def stop(self) -> None:
        self._failures = _ATTEMPTS
        if compiler := self.compiler:
            compiler.close()


_orders = _Orders()


def order(unit: Unit) -> None:
    """Returns at once."""
    _orders.add(unit)


def is_pending(unit: Unit) -> bool:
    return unit in _orders.pending


def is_working() -> bool:
    return bool(_orders.pending)


def result(unit: Unit) -> ObjectCode | None:
    """What was compiled for this process, which a read-only or full disk does not hold."""
    return _orders.results.get(unit)


def compile_together(units: Sequence[Unit]) -> Iterator[Unit]:
    """Compile them now, on several cores, and give each as it is done."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    count = min(len(units), cores, _MOST_COMPILERS)
    idle: queue.SimpleQueue[Compiler] = queue.SimpleQueue()

    def compile_one(unit: Unit) -> Unit:
        compiler = idle.get()
        try:
            compiler.compile(unit)
        finally:
            idle.put(compiler)
        return unit

    with ThreadPoolExecutor(max(count, 1)) as pool, contextlib.ExitStack() as stack:
        for _ in range(count):
            idle.put(stack.enter_context(contextlib.closing(Compiler())))
        for done in as_completed([pool.submit(compile_one, unit) for unit in units]):
            yield done.result()


def _forget_in_child() -> None:
    """A child has no part in its parent's orders, and must not keep the compiler's input open."""
    global _orders
    parents, _orders = _orders, _Orders()
    _orders.results = parents.results
    if parents.compiler:
        parents.compiler.close_pipes()


atexit.register(lambda: _orders.stop())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
