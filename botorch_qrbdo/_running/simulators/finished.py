"""Recognizing the folder of a run that ended while no driver was there."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

from botorch_qrbdo._base.warnings import warn
from botorch_qrbdo._running.simulators.outside import outside_cause, was_killed
from botorch_qrbdo._running.simulators.program import EXIT, Program, logs_of

INPUTS = PurePosixPath("inputs.json")
Files = Mapping[PurePosixPath, bytes]
_PARTS = {
    "command": "another command",
    "env": "another env=",
    "named files": "other contents in the program, or in a file that the command names",
    "filled files": "other filled files",
}


def identity_of(program: Program, files: Files, study: str | None, coarse: bool) -> dict[str, Any]:
    """The visible settings that decide a run's outcome. `env` may hold secrets, so only its digest is kept."""
    return {
        "command": program.command,
        "env": _digest(json.dumps(program.env, sort_keys=True).encode()),
        "named files": [_contents(argument) for argument in program.command],
        "filled files": {str(name): _digest(content) for name, content in files.items()},
        "study": study,
        "coarse": coarse,
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _contents(argument: str) -> str | None:
    """The digest of the file that `argument` names, if that is outside the run's folder."""
    with suppress(OSError):
        if os.path.isabs(argument) and os.path.isfile(argument):
            status = os.stat(argument)
            return _file_digest(argument, status.st_size, status.st_ctime_ns)
    return None


@lru_cache
def _file_digest(path: str, size: int, changed: int) -> str:
    """The digest of a file. A solver or mesh can be large, so it is read again only if `size` or `changed` differ."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def find_finished(
    directory: Path, program: Program, files: Files, study: str | None, coarse: bool
) -> tuple[Path, int] | None:
    """The newest folder in which this run came to its own end, with its exit code. A near miss gives a warning."""
    identity, misses = identity_of(program, files, study, coarse), []
    for folder in sorted((file.parent for file in directory.glob(f"*/{EXIT}")), reverse=True):
        with suppress(OSError, ValueError, KeyError, TypeError):  # What cannot be checked is run again.
            if (folder / INPUTS).read_bytes() != files[INPUTS]:
                continue
            report = json.loads((folder / EXIT).read_text())
            logs = logs_of(folder)
            if outside_cause(logs) or was_killed(report["code"], logs):
                continue
            # The two models may share a directory and a point, and differ only in what cannot be seen.
            if report["code"] >= 0 and report.get("coarse", False) == coarse:
                older = "env" not in report
                difference = _old_doubt(folder, report, program, files) if older else _difference(report, identity)
                if difference is None:
                    return folder, report["code"]
                misses.append(f"{folder} holds a finished run at a pending point, but {difference}.")
    if misses:
        warn(f"{misses[0]} The point is run again. To keep that run instead, tell its outputs to the Study.")
    return None


def _difference(report: Mapping[str, Any], identity: Mapping[str, Any]) -> str | None:
    for part, words in _PARTS.items():
        if report[part] != identity[part]:
            return f"with {words}"
    # Another study may differ in what cannot be seen, such as its inherited environment. A file that is gone was moved.
    owner = report["study"]
    if owner not in (None, identity["study"]) and (not owner or os.path.exists(owner)):
        return f"of another study ({owner or 'with no path'})"
    return None


def _old_doubt(folder: Path, report: Mapping[str, Any], program: Program, files: Files) -> str | None:
    """A reason to reject a `folder` of an earlier release, whose `report` holds only the command and the code."""
    if report["command"] != program.command:
        return f"with {_PARTS['command']}"
    if any((folder / name).read_bytes() != content for name, content in files.items()):
        return f"with {_PARTS['filled files']}"
    if program.env:
        return "the earlier release that made it did not note its env="
    return "the earlier release that made it did not note for which study" if _is_shared(folder.parent) else None


def _is_shared(directory: Path) -> bool:
    """Whether some point was started again after it had worked, as by a second study with the same seed."""
    worked = set()
    for file in sorted(directory.glob(f"*/{INPUTS}")):
        with suppress(OSError, ValueError, KeyError):
            inputs = file.read_bytes()
            if inputs in worked:
                return True
            if json.loads(file.with_name(EXIT).read_text())["code"] == 0:
                worked.add(inputs)
    return False
