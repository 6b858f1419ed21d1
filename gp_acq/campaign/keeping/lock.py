"""A lock that keeps other processes from writing a campaign's file.

It is the operating system's, so it ends with its process, however that ends. It belongs to one
descriptor: a lock that belonged to the process would end when that closed any other, as it does
in copying the folder.
"""

import errno
import os
import struct
import sys
import warnings
import weakref
from contextlib import suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

elif sys.platform == "linux":
    import fcntl

    # Unlike flock, these locks also exclude the lockf of a process with an older gp_acq.
    def _request(descriptor: int, command: int, kind: int) -> int:
        whole_file = struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0)
        return struct.unpack_from("h", fcntl.fcntl(descriptor, command, whole_file))[0]

    def _lock(descriptor: int) -> None:
        writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_RDWR
        _request(descriptor, fcntl.F_OFD_SETLK, fcntl.F_WRLCK if writable else fcntl.F_RDLCK)
        # A read lock, all that another user's lock file allows, will do if it is the only one.
        if not writable and _request(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK:
            raise OSError(errno.EAGAIN, "locked")

    def _unlock(descriptor: int) -> None:
        _request(descriptor, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


class ProcessLock:
    """This process's hold on a file, which lasts until the last reference to it is dropped.

    Attributes:
        runner: Whichever of the process's writers is in the middle of a long job, if any.
        close: Closes the descriptor, once.
    """

    def __init__(self, descriptor: int) -> None:
        self.runner: object | None = None
        self.close = weakref.finalize(self, _close, descriptor, os.getpid())


def _close(descriptor: int, owner: int) -> None:
    if os.getpid() == owner:  # A child that was just forked may not have closed its copy yet.
        with suppress(OSError):
            _unlock(descriptor)
    os.close(descriptor)


# Each lock file is opened once and shared, since a second descriptor would be locked out.
_held: weakref.WeakValueDictionary[tuple[int, int, int], ProcessLock] = (
    weakref.WeakValueDictionary()
)


def _disinherit() -> None:
    """A forked worker's copy of a descriptor would keep the lock after its owner died."""
    for lock in list(_held.values()):
        lock.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disinherit)


def acquire(path: Path) -> ProcessLock:
    """Lock `path` for this process, or return the lock that it already holds."""
    # The lock is on a file of its own, because each save replaces the campaign's file.
    lock_path = path.with_name(path.name + ".lock")
    with suppress(FileNotFoundError, KeyError):
        return _held[_identity(lock_path)]
    descriptor = _open(lock_path)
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


def _open(lock_path: Path) -> int:
    try:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        if not os.access(lock_path.parent, os.W_OK) or not lock_path.exists():
            raise
        return os.open(lock_path, os.O_RDONLY)  # It is another user's.
    with suppress(OSError, AttributeError):  # It is empty, and whoever comes next must open it.
        if not (status := os.fstat(descriptor)).st_size:
            os.fchmod(descriptor, status.st_mode & 0o777 | 0o444)
    return descriptor


def _identity(lock_path: Path) -> tuple[int, int, int]:
    """A key that a forked child, or a lock file deleted and made anew, does not share."""
    status = lock_path.stat()
    return os.getpid(), status.st_dev, status.st_ino
