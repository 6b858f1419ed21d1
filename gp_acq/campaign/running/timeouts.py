"""Giving a function a limited time, and stopping it as far as is safe."""

import contextvars
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

T = TypeVar("T")
_GRACE = 0.5  # Seconds for an interrupted run to clean up.
_LAST_RESORT = 10.0  # Seconds past the limit at which a pool's frozen worker is ended.


class Unfinished(NamedTuple):
    """Why a function gave no value, and whether it is still running."""

    cause: str
    running: bool


def within(function: Callable[[], T], seconds: float, pooled: bool) -> T | Unfinished:
    """The function's value, if it comes in time. `pooled` says that this is a pool's process."""
    # A child forked for each run could be killed, but each would replay the same random numbers.
    # Killing the worker breaks its pool and loses the other runs, so that comes last.
    with _deadline(seconds + _LAST_RESORT) if pooled else nullcontext():
        return _in_thread(function, seconds)


def _wait(ready: Callable[[float], bool], seconds: float) -> bool:
    """Wait in steps: Windows cannot interrupt a wait, and long ones overflow."""
    end = time.monotonic() + seconds
    while not ready(min(1.0, max(0.0, end - time.monotonic()))):
        if time.monotonic() >= end:
            return False
    return True


@contextmanager
def _deadline(seconds: float) -> Iterator[None]:
    """End this process if it is still here by then, even in code that holds the GIL."""
    free = (
        hasattr(signal, "setitimer")
        and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
        and not signal.getitimer(signal.ITIMER_REAL)[0]
    )
    if free:
        signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))
    try:
        yield
    finally:
        if free:
            signal.setitimer(signal.ITIMER_REAL, 0)


def _in_thread(function: Callable[[], T], seconds: float) -> T | Unfinished:
    """A daemon thread that hangs holds up neither its caller nor the interpreter's exit."""
    values: list[T] = []
    errors: list[BaseException] = []
    ended, grad = threading.Event(), torch.is_grad_enabled()

    def work() -> None:
        try:
            with torch.set_grad_enabled(grad):
                values.append(function())
        except BaseException as error:
            errors.append(error)
        ended.set()

    context = contextvars.copy_context()
    thread = threading.Thread(target=context.run, args=(work,), name="gp_acq run", daemon=True)
    thread.start()
    try:
        in_time = _wait(ended.wait, seconds)
    finally:
        if not ended.is_set():
            _interrupt(thread)
        thread.join(_GRACE)
    if not in_time:
        fate = "could not be stopped" if (running := thread.is_alive()) else "was stopped"
        return Unfinished(f"Timeout: it timed out after {seconds:g} s, and {fate}.", running)
    if errors:
        raise errors[0]
    return values[0]


def _interrupt(thread: threading.Thread) -> None:
    """Raise `SystemExit` at the thread's next line, and kill a program that it is waiting for."""
    if (top := sys._current_frames().get(thread.ident or 0)) is None:
        return
    owners: list[Any] = [
        frame.f_locals.get("self")
        for frame, _ in traceback.walk_stack(top)
        if frame.f_globals is vars(subprocess)
    ]
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
    for owner in owners:
        if isinstance(owner, subprocess.Popen):
            with suppress(OSError, AttributeError):  # It has ended, or not yet begun.
                _kill(owner)


def _kill(program: "subprocess.Popen[Any]") -> None:
    """Kill a program and, where Linux lists them, those it started: a shell leaves them running."""
    family = [program.pid] if program.returncode is None else []
    for pid in family:
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            with suppress(OSError):
                family += map(int, listing.read_text().split())
    program.kill()
    for pid in family[1:]:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
