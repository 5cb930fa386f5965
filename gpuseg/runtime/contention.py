"""On a busy machine, have OpenMP's threads sleep between operators, not spin.

Spinning is the fastest way to wait while each thread has a core. Once other processes want the cores,
each small operator spins out a time slice for a partner that is not running, and a call takes many
times as long. GNU OpenMP reads its policy only when it is loaded, but its manual states that it all
but stops spinning while it has more threads than there are cores. So while the calling thread is being
kept waiting, a team of sleeping threads is added. The threads that work, and so the results, stay the
same. This needs Linux, and does nothing elsewhere.
"""

import ctypes
import os
import sys
import threading
import time
from typing import NamedTuple

import torch

from gpuseg_kernels.launch import threads

# The machine is busy if a thread waits for a core for this share of the time that it runs.
_BUSY_SHARE = 0.15
# The least time between two readings, and how long the sleepers outlast the last busy one.
_READ_SECONDS = 0.05
_LINGER_SECONDS = 0.5
# A user who sets one of these has chosen a policy.
_POLICY_VARIABLES = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
_APPLIES = sys.platform == "linux" and not any(name in os.environ for name in _POLICY_VARIABLES)


class _Schedule(NamedTuple):
    """The nanoseconds that a thread has run, and has waited for a core."""

    running: int = 0
    waiting: int = 0

    @classmethod
    def of(cls, thread_id: int) -> "_Schedule":
        try:
            with open(f"/proc/self/task/{thread_id}/schedstat", "rb", buffering=0) as file:
                return cls(*map(int, file.read(100).split()[:2]))
        except (OSError, ValueError):
            return cls()

    def was_busy_since(self, before: "_Schedule") -> bool:
        waited = self.waiting - before.waiting
        return waited > _BUSY_SHARE * max(self.running - before.running, 1e9 * _READ_SECONDS)


class _Reading(threading.local):
    schedule = _Schedule()
    time = 0.0


_last = _Reading()
_sleepers: threading.Thread | None = None


def adapt() -> None:
    """Call it often, from a thread that is about to use PyTorch's. Most calls only read the clock."""
    global _sleepers
    now = time.monotonic()
    if not _APPLIES or now - _last.time < _READ_SECONDS:
        return
    caller = threading.get_native_id()
    before, _last.schedule, _last.time = _last.schedule, _Schedule.of(caller), now
    if is_sleeping() or not _last.schedule.was_busy_since(before):
        return
    if threads.usable(2) > 1 and threads.openmp():
        _sleepers = threading.Thread(target=_hold, args=[caller], name="gpuseg-idle", daemon=True)
        try:
            _sleepers.start()
        except RuntimeError:  # The interpreter is shutting down, or may start no more threads.
            _sleepers = None


def is_sleeping() -> bool:
    """Whether OpenMP's threads now sleep between operators."""
    return _sleepers is not None and _sleepers.is_alive()


def _hold(caller: int) -> None:
    """Start a team that has nothing to do. It lasts as long as this thread."""
    cores = len(os.sched_getaffinity(0))
    # With the threads that work, one more than there are cores. This thread is not counted.
    size = max(cores - torch.get_num_threads(), 0) + 2
    threads.openmp()(ctypes.CDLL(None).getpid, None, size, 0)
    schedule = _Schedule.of(caller)
    while True:
        time.sleep(_LINGER_SECONDS)
        before, schedule = schedule, _Schedule.of(caller)
        if not schedule.was_busy_since(before):
            return
