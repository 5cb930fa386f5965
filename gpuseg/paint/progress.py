"""Long work on a thread of its own, which the page watches and can stop."""

import threading
from collections.abc import Callable

import torch

import gpuseg
from gpuseg.paint.solving import Interruptible, SupersededError


class Progress:
    """How far the work is. It adds what it finds to `results` as it goes, so a stop loses nothing."""

    def __init__(self, kind: str, total: int) -> None:
        self.kind = kind
        self.total = total
        self.done = 0
        self.results: dict[str, object] = {}
        self.is_stopped = False

    def advance(self) -> None:
        """After each piece of the work, which ends here if it has been stopped."""
        if self.is_stopped:
            raise SupersededError
        self.done += 1


class Worker:
    """Does one piece of long work at a time."""

    def __init__(self) -> None:
        self._progress = Progress("none", 0)
        self._thread: threading.Thread | None = None
        self._error: str | None = None
        self._starting = threading.Lock()

    @property
    def _is_running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self, kind: str, total: int, work: Callable[[Progress], None]) -> None:
        with self._starting:
            if self._is_running:
                raise gpuseg.InputError("Other work is under way. Wait for it, or stop it.")
            self._progress = Progress(kind, total)
            self._error = None
            self._thread = threading.Thread(target=self._run, args=(work,), name=f"gpuseg-{kind}")
            self._thread.start()

    def _run(self, work: Callable[[Progress], None]) -> None:
        progress = self._progress
        try:
            with torch.no_grad(), Interruptible(lambda: progress.is_stopped):
                work(progress)
        except SupersededError:
            return
        except Exception as error:  # The page shows it, since nobody waits on this thread.
            self._error = str(error) or type(error).__name__

    def facts(self) -> dict[str, object]:
        is_running = self._is_running  # Read first, so that what follows an end is final.
        progress = self._progress
        return {
            "kind": progress.kind,
            "done": progress.done,
            "total": progress.total,
            "isRunning": is_running,
            "isStopped": progress.is_stopped,
            "error": self._error,
            **progress.results,
        }

    def stop(self) -> None:
        self._progress.is_stopped = True
        if self._thread is not None:
            self._thread.join()
