"""Running one crystal in a process of its own, so that a time-out or a crash costs nothing else.

No executor can stop a task that is running, and a process pool does not survive the death of a worker. So the task
that an executor gets only watches a child process, which is kept for the next crystal to save the imports.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

IDLE_SECONDS = 5.0  # an unused child ends after this long
START_SECONDS = 600.0  # imports can be very slow on a shared file system
CRYSTALS_PER_CHILD = 200  # then a new child starts with empty caches


class Reply(NamedTuple):
    """How one crystal ended. `structures` holds the JSON text of each MagneticStructure."""

    status: str
    message: str
    structures: list[str]
    seconds: float
    warnings: tuple[str, ...] = ()


class Children:
    """The child processes of one batch run, or of one worker of the user's executor."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: dict[_Child, threading.Timer] = {}
        self._busy: set[_Child] = set()
        self._closed = False

    def run(self, request: bytes, timeout: float | None) -> Reply:
        """Generate for one pickled (working folder, crystal, options), within `timeout` seconds."""
        child = self._take()
        try:
            reply = child.run(request, timeout)
        except BaseException:
            child.process.kill()
            child.close()
            raise
        finally:
            with self._lock:
                self._busy.discard(child)
        with self._lock:
            if reply.status in ("done", "failed") and child.served < CRYSTALS_PER_CHILD and not self._closed:
                self._idle[child] = _after(IDLE_SECONDS, self._retire, child)
                return reply
        child.close()
        return reply

    def close(self) -> None:
        """End all children now."""
        with self._lock:
            self._closed = True
            idle = list(self._idle)
            for child in self._busy:
                child.process.kill()
        for child in idle:
            self._retire(child)

    def _take(self) -> "_Child":
        with self._lock:
            if self._closed:
                raise RuntimeError("the batch run has ended")
            while self._idle:
                child, timer = self._idle.popitem()
                timer.cancel()
                if child.process.poll() is None:
                    break
                child.close()
            else:
                child = _Child()
            self._busy.add(child)
            return child

    def _retire(self, child: "_Child") -> None:
        with self._lock:
            timer = self._idle.pop(child, None)
        if timer is not None:
            timer.cancel()
            child.close()


_OF_PROCESS: dict[int, Children] = {}  # by process id, as a forked worker must not use its parent's children


def run_isolated(request: bytes, timeout: float | None) -> Reply:
    """The task for an executor of the user's."""
    return _OF_PROCESS.setdefault(os.getpid(), Children()).run(request, timeout)


class _Child:
    def __init__(self) -> None:
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "spingraph_ext.workflows.batch.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env={**one_thread, **os.environ, "PYTHONPATH": search_path},
            start_new_session=True,  # Ctrl-C goes to the parent alone, so that no crystal is recorded as killed
        )
        self.served = 0

    def run(self, request: bytes, timeout: float | None) -> Reply:
        late = threading.Event()
        start = time.perf_counter()
        try:
            if not self.served:
                self._exchange(None, START_SECONDS, threading.Event())
                start = time.perf_counter()
            self.served += 1
            status, message, structures, warnings = self._exchange(request, timeout, late)
        except (EOFError, OSError, pickle.UnpicklingError):
            status, structures, warnings = "timeout" if late.is_set() else "killed", [], ()
            advice = f"Not finished after {timeout or 0:g} s. Raise timeout, or ask for smaller cells or fewer results."
            message = advice if late.is_set() else self._cause_of_death()
        return Reply(status, message, structures, time.perf_counter() - start, warnings)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for stream in (self.process.stdin, self.process.stdout, self._errors):
            with suppress(OSError):
                stream.close()

    def _exchange(self, request: bytes | None, timeout: float | None, late: threading.Event) -> Any:
        def stop() -> None:
            late.set()
            self.process.kill()

        watchdog = None if timeout is None else _after(timeout, stop)
        try:
            if request is not None:
                pickle.dump(request, self.process.stdin)
                self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        finally:
            if watchdog is not None:
                watchdog.cancel()
                watchdog.join()
            if late.is_set():
                self.process.wait()  # a reply that came in at the last moment counts, but the child is not reused

    def _cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        self._errors.seek(0)
        last = self._errors.read().decode(errors="replace").strip().splitlines()[-1:]
        code = self.process.returncode
        if code is not None and code < 0:
            return f"The worker process was ended by signal {-code}. It may have run out of memory."
        return f"The worker process ended with code {code}. {' '.join(last)}".strip()


def _after(seconds: float, action: Any, *arguments: Any) -> threading.Timer:
    timer = threading.Timer(seconds, action, arguments)
    timer.daemon = True
    timer.start()
    return timer
