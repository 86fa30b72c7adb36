"""The study file: append-only JSON Lines with one writer. `docs/study-file.md` gives the format."""

import errno
import gc
import json
import math
import os
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._study.importing.tables.writing import sync

FORMAT = "botorch_qrbdo study"
VERSION = 4
_PATIENCE = 0.3  # Seconds to wait for the lock. A run that ends after its study takes it for one write.
Record = dict[str, Any]
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()


def encode(record: Record) -> bytes:
    """One line of strict JSON, in which a number that is not finite is `{"float": "inf"}` or the like."""

    def strict(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: strict(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return [strict(item) for item in data]
        return {"float": str(data)} if isinstance(data, float) and not math.isfinite(data) else data

    try:  # Most records need no change, and a field's run is too long to walk through for nothing.
        text = json.dumps(record, allow_nan=False)
    except ValueError:
        text = json.dumps(strict(record), allow_nan=False)
    return text.encode() + b"\n"


def decode(line: bytes) -> Record:
    """The inverse of `encode`."""

    def restore(data: dict[str, Any]) -> Any:
        return float(data["float"]) if len(data) == 1 and data.get("float") in ("inf", "-inf", "nan") else data

    record = json.loads(line, object_hook=restore)
    if not isinstance(record, dict):
        raise ValueError("a record must be a JSON object")
    return record


def is_study_file(path: str) -> bool:
    """Whether the file at `path` begins as a study's does."""
    with open(path, "rb") as file:
        return file.read(len(_OPENING)) == _OPENING


class Journal:
    """A locked study file. Opening it changes nothing.

    Attributes:
        records: The records found on opening, with their line numbers.
        read_only: Whether it was opened without the lock, by request or as its folder cannot be written.
        writing: Held by the thread that appends.
    """

    def __init__(self, path: str | os.PathLike[str], read_only: bool) -> None:
        self.path = Path(path).expanduser().resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"path must name a file, but {self.path} is a folder")
        if read_only and not self.path.exists():
            raise FileNotFoundError(f"there is no study to read at {self.path}")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.writing = threading.RLock()
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
        weakref.finalize(self, self._lock.release, force=True)
        self.read_only = read_only
        try:
            if not read_only:
                self._acquire()
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOTSUP):
                error.add_note(f"The folder of {self.path} supports no locks; keep the study in another.")
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS) or not self.path.exists():
                raise
            self.read_only = True
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
            self._size = len(content)
            self.records, self._sound = self._parse(content)
            self._separator = b"" if content[: self._sound][-1:] in (b"", b"\n") else b"\n"
        except BaseException:
            self.release()
            raise

    def _acquire(self) -> None:
        with suppress(Timeout):
            self._lock.acquire()
            return
        gc.collect()  # The holder may be a Study that was dropped but not yet collected.
        try:
            self._lock.acquire(timeout=_PATIENCE)
        except Timeout:
            raise RuntimeError(
                f"{self.path} is locked by another writer: end that process, or close() its Study. "
                "To look at a study that is running, open it with read_only=True. On a network folder that has no "
                "locks of its own, a writer that died may have left its lock behind: if none runs on any machine, "
                f"delete {self._lock.lock_file}."
            ) from None

    def release(self) -> None:
        """Let others open the file. A later append takes the lock again."""
        with self.writing:
            self._lock.release(force=True)

    @property
    def locked(self) -> bool:
        """Whether others are kept out."""
        return self._lock.is_locked

    def _parse(self, content: bytes) -> tuple[list[tuple[int, Record]], int]:
        """The numbered records, and how many bytes they take."""
        lines = content.splitlines(keepends=True)
        records: list[tuple[int, Record]] = []
        sound = 0
        for number, line in enumerate(lines, start=1):
            try:
                if line.strip():
                    records.append((number, decode(line)))
            except ValueError as error:
                torn_header = line[: len(_OPENING)] == _OPENING[: len(line)] and not line.endswith(b"\n")
                if number == len(lines) and (records or torn_header):
                    break
                cause = f"is damaged at line {number}" if records else "is not a study file"
                raise ValueError(f"{self.path} {cause}: {error}") from None
            if len(records) == 1 or (records and records[-1][1].get("type") == "upgrade"):
                self._check_header(records[-1][1])
            sound += len(line)
        return records, sound

    def _check_header(self, header: Record) -> None:
        if header.get("format") != FORMAT or not isinstance(header.get("version"), int):
            raise ValueError(f"{self.path} is not a study file")
        if header["version"] > VERSION:
            raise ValueError(
                f"{self.path} has the newer format version {header['version']}, and this release reads up to "
                f"version {VERSION}; upgrade botorch_qrbdo"
            )

    def drop_torn_line(self) -> None:
        """Remove a last line that a crash has cut short. The warning comes afterwards, so it is given only once."""
        if self._sound < self._size and not self.read_only and os.access(self.path, os.W_OK):
            os.truncate(self.path, self._sound)
            self._size = self._sound
            warn(f"{self.path}: dropped a torn last line", RuntimeWarning)

    def append(self, lines: bytes) -> None:
        """Add whole lines, and return once they are on the disk."""
        if self.read_only:
            raise PermissionError(
                f"{self.path} is open for reading only; to go on with it, open a copy that can be written"
            )
        if not self._lock.is_locked:
            self._acquire()
        with open(self.path, "ab", buffering=0) as file:
            if file.tell() != self._size:
                self.release()
                raise RuntimeError(f"{self.path} was changed by another writer; open the study again")
            if self._sound < self._size:  # The last append failed halfway, and has raised its error.
                file.truncate(self._sound)
            data = self._separator + lines
            try:
                remaining = memoryview(data)
                while remaining:
                    remaining = remaining[file.write(remaining) :]
                sync(file.fileno())
            finally:  # after a full disk or Ctrl-C too, know what the file holds
                self._size = os.fstat(file.fileno()).st_size
                if self._size == self._sound + len(data):
                    self._sound, self._separator = self._size, b""
        if self._size == len(data) and os.name == "posix":  # a new file is durable only with its folder
            _sync_folder(self.path.parent)


def _sync_folder(path: Path) -> None:
    """Sync a folder if that can be done. Network file systems refuse in many ways, and the records are written."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
