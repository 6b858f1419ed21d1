"""Versioned JSON files, replaced atomically and durably."""

import errno
import json
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

Record = dict[str, Any]
"""A JSON object. It comes from a file, and so may hold anything."""

# Deleting the last line of a list leaves a comma. No JSON string holds a line break.
_TRAILING_COMMA = re.compile(r"(?<=\}),(?=[ \t\r]*\n\s*\])")
_OPENED_BY: dict[Any, str] = {
    "gp_acq.campaign": "Campaign.load(path), which has an `emulator`",
    "gp_acq.emulator": "Emulator.load(path)",
}


def parse(path: Path, content: bytes, kind: str, newest: int) -> tuple[int, dict[str, Any]]:
    """The version and the other sections of a file of this `kind`, such as "campaign"."""
    with parsing(path, kind):
        if not content.strip():
            raise ValueError("it is empty")
        text = _TRAILING_COMMA.sub("", content.decode(json.detect_encoding(content)))
        document = json.loads(text, object_pairs_hook=_without_repeats)
        found = document.pop("format", None) if isinstance(document, dict) else None
        if found not in _OPENED_BY:
            raise ValueError(f'it lacks "format": "gp_acq.{kind}"')
        version = document.pop("version")
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
    if found != f"gp_acq.{kind}":
        raise ValueError(f"{path} is no {kind} file. Open it with {_OPENED_BY[found]}.")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this gp_acq "
            f"reads ({newest}). Upgrade gp_acq. The file was left as it is."
        )
    return version, document


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file's content as damage to it."""
    try:
        yield
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path} is damaged or is not {'an' if kind[0] in 'aeiou' else 'a'} {kind} file: "
            f"{cause.rstrip('.')}. It was left as it is. Repair it, restore a copy, or choose "
            "another path."
        ) from None


def to_json(value: Any) -> str:
    """Strict JSON. A float gets the shortest digits that read back as the same float."""
    return json.dumps(value, allow_nan=False)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError(f"a key is repeated among {[key for key, _ in pairs]}")
    return entries


def check_writable(path: Path) -> None:
    """Refuse a file that nobody may write. A rename would replace it regardless."""
    with suppress(FileNotFoundError):
        if not path.stat().st_mode & 0o222:
            advice = "The file is read-only. It can be loaded; to change it, copy it or chmod u+w"
            raise PermissionError(errno.EACCES, advice, str(path))


def replace_file(path: Path, content: bytes, *, locked: bool = False) -> None:
    """Leave `path` with its old content or the new, whenever the process or the power fails.

    Each writer has a draft of its own. One that has the file `locked` is alone, and always takes
    the same, so that crashes leave no heap of them.
    """
    own = "" if locked else f".{uuid.uuid4().hex[:8]}"
    draft = path.with_name(f".{path.name}{own}.tmp")
    check_writable(path)
    draft.unlink(missing_ok=True)  # One that another user left cannot be opened.
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            _sync(file.fileno())
        with suppress(OSError):  # There is no old file, or the file system has no modes.
            shutil.copymode(path, draft)
        with suppress(OSError, AttributeError):  # The group that shares the file keeps it.
            os.chown(draft, -1, path.stat().st_gid)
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
