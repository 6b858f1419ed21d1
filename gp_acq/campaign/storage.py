"""A campaign's file: versioned JSON, replaced atomically and durably by one writer."""

import json
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gp_acq.campaign.lock import ProcessLock, acquire

FORMAT = "gp_acq.campaign"
VERSION = 1
_SECTIONS = {"settings": dict, "runs": list, "history": list}


class CampaignFile:
    """Reads the file freely, and writes it only if nobody else has since.

    Other processes are kept out by a lock. Within a process the lock is shared, so that a notebook
    cell can be run again; there, the writer whose view of the file is out of date is refused.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: ProcessLock | None = None
        self._known: tuple[bytes, ...] = ()

    def read(self) -> dict[str, Any]:
        """The file's settings, runs and history."""
        content = self.path.read_bytes()
        with self.parsing():
            if not content.strip():
                raise ValueError("it is empty")
            document = json.loads(content, object_pairs_hook=_without_repeats)
            if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
                raise ValueError(f'it lacks "format": "{FORMAT}"')
            version = document.pop("version")
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, which is newer than this gp_acq "
                f"reads ({VERSION}). Upgrade gp_acq. The file was left as it is."
            )
        with self.parsing():
            if {name: type(section) for name, section in document.items()} != _SECTIONS:
                raise ValueError("it must hold settings, a list of runs and a history, and no more")
        self._known = (content,)
        return document

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Report whatever goes wrong in making sense of the content as damage to the file."""
        try:
            yield
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{self.path} is damaged or is not a campaign file: {cause.rstrip('.')}. "
                "It was left as it is. Repair it, restore a copy, or choose another path."
            ) from None

    def claim(self) -> ProcessLock:
        """Become the file's writer, or raise `RuntimeError` if it has another."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = lock = acquire(self.path)
        if lock.runner not in (None, self):
            problem = "is being written by another campaign's run(). Wait for that to end, then"
        elif self.path.exists() and self.path.read_bytes() not in self._known:
            problem = "was changed by another writer after this campaign read it. To go on,"
        else:
            return lock
        self._lock = None
        del lock  # A notebook keeps the traceback, and with it this frame.
        raise RuntimeError(f"{self.path} {problem} open it again with load(path).")

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep out this process's other writers too, which would make this one lose results."""
        lock = self.claim()
        lock.runner = self
        try:
            yield
        finally:
            lock.runner = None
            del lock

    def release(self) -> None:
        """Let another process write."""
        self._lock = None

    def write(self, settings: str, runs: Iterable[str], history: Iterable[str]) -> None:
        """Replace the file. Each part is JSON already, so that old runs are not encoded again."""
        self.claim()
        content = (
            f'{{\n "format": "{FORMAT}",\n "version": {VERSION},\n "settings": {settings},\n'
            f' "runs": {_lines(runs)},\n "history": {_lines(history)}\n}}\n'
        ).encode()
        self._known += (content,)  # If interrupted now, either content is this writer's own.
        _replace(self.path, content)
        self._known = (content,)


def to_json(value: Any) -> str:
    """Strict JSON. A float gets the shortest digits that read back as the same float."""
    return json.dumps(value, allow_nan=False)


def _lines(items: Iterable[str]) -> str:
    return "[" + ",".join(f"\n  {item}" for item in items) + "\n ]"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError(f"a key is repeated among {[key for key, _ in pairs]}")
    return entries


def _replace(path: Path, content: bytes) -> None:
    """Leave `path` with its old content or the new, whenever the process or the power fails."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            _sync(file.fileno())
        with suppress(OSError):  # There is no old file, or the file system has no modes.
            shutil.copymode(path, draft)
        _rename(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    # The new name is durable once its directory is. Windows and some shares cannot sync one.
    with suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(directory)
        finally:
            os.close(directory)


def _rename(draft: Path, path: Path) -> None:
    for pause in (0.01, 0.03, 0.1, 0.3, 1.0, 3.0):
        with suppress(PermissionError):  # Windows refuses while a reader has the file open.
            return os.replace(draft, path)
        time.sleep(pause)
    os.replace(draft, path)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
