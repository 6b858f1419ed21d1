"""A campaign's file: versioned JSON, replaced atomically and durably by one writer."""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from gp_acq._files import Record, check_writable, parse, parsing, replace_file
from gp_acq.campaign.keeping.lock import ProcessLock, acquire

VERSION = 3
_SECTIONS = {"settings": dict, "names": dict, "runs": list, "history": list, "fit": dict}


class CampaignFile:
    """Reads the file freely, and writes it only if nobody else has since.

    Other processes are kept out by a lock. Within a process the lock is shared, so that a notebook
    cell can be run again; there, the writer whose view of the file is out of date is refused.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: ProcessLock | None = None
        self._known: tuple[bytes, ...] = ()

    def read(self) -> Record:
        """The file's settings, names, runs, history and fit, in the present format."""
        content = self.path.read_bytes()
        version, document = parse(self.path, content, "campaign", VERSION)
        with self.parsing():
            document = _migrated(document) if version == 1 else document
            if {name: type(section) for name, section in document.items()} != _SECTIONS:
                raise ValueError(f"it must hold {', '.join(_SECTIONS)}, and no more")
        self._known = (content,)
        return document

    def parsing(self) -> AbstractContextManager[None]:
        """Report whatever goes wrong in making sense of the content as damage to the file."""
        return parsing(self.path, "campaign")

    def claim(self) -> ProcessLock:
        """Become the file's writer, or raise `RuntimeError` if it has another."""
        check_writable(self.path)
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

    def write(
        self, settings: str, names: str, runs: Iterable[str], history: Iterable[str], fit: str
    ) -> None:
        """Replace the file. Each part is JSON already, so that old runs are not encoded again."""
        self.claim()
        content = (
            f'{{\n "format": "gp_acq.campaign",\n "version": {VERSION},\n "settings": {settings},\n'
            f' "names": {names},\n "runs": {_lines(runs)},\n'
            f' "history": {_lines(history)},\n "fit": {fit}\n}}\n'
        ).encode()
        self._known += (content,)  # If interrupted now, either content is this writer's own.
        replace_file(self.path, content, locked=True)
        self._known = (content,)


def _migrated(document: Record) -> Record:
    """Version 1 had no names or fit. Its campaigns took anything for `log`, as true or false."""
    settings = dict(document["settings"])
    if "log" in settings:
        settings["log"] = bool(settings["log"])
    return {"names": {}, "fit": {}} | document | {"settings": settings}


def _lines(items: Iterable[str]) -> str:
    return "[" + ",".join(f"\n  {item}" for item in items) + "\n ]"
