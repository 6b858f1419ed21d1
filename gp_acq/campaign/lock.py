"""A lock that keeps other processes from writing a campaign's file.

It is the operating system's record lock, so it ends with its process, however that ends. Unlike
`flock`, it does not pass to forked workers.
"""

import errno
import os
import sys
import warnings
import weakref
from contextlib import suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class ProcessLock:
    """This process's hold on a file, which lasts until the last reference to it is dropped.

    Attributes:
        runner: Whichever of the process's writers is in the middle of a long job, if any.
    """

    def __init__(self, descriptor: int) -> None:
        self.runner: object | None = None
        weakref.finalize(self, os.close, descriptor)


# POSIX drops a process's lock when any descriptor of the file is closed, so each lock file is
# opened once and shared.
_held: weakref.WeakValueDictionary[tuple[int, int, int], ProcessLock] = (
    weakref.WeakValueDictionary()
)


def acquire(path: Path) -> ProcessLock:
    """Lock `path` for this process, or return the lock that it already holds."""
    # The lock is on a file of its own, because each save replaces the campaign's file.
    lock_path = path.with_name(path.name + ".lock")
    with suppress(FileNotFoundError, KeyError):
        return _held[_identity(lock_path)]
    descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _lock(descriptor)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            os.close(descriptor)
            raise RuntimeError(
                f"Another process is writing {path}. Stop it, or close its campaign. "
                "To look without writing, use load(path)."
            ) from None
        warnings.warn(
            f"The file system of {path} has no locks ({error.strerror}), so a second writer is "
            "noticed only once it has changed the file.",
            stacklevel=2,
        )
    lock = _held[_identity(lock_path)] = ProcessLock(descriptor)
    return lock


def _identity(lock_path: Path) -> tuple[int, int, int]:
    """A key that a forked child, or a lock file deleted and made anew, does not share."""
    status = lock_path.stat()
    return os.getpid(), status.st_dev, status.st_ino
