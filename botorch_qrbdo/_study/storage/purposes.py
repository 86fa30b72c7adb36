"""A run's purpose in the study file."""

from dataclasses import fields
from typing import Any

from botorch_qrbdo._base.runs import Purpose
from botorch_qrbdo._study.storage.journal import Record


def purpose_record(purpose: Purpose) -> Record:
    """`purpose` as plain data, without the fields that have their defaults."""
    return {f.name: getattr(purpose, f.name) for f in fields(purpose) if getattr(purpose, f.name) != f.default}


def purpose_of(entry: Record, memory: Any) -> Purpose | None:
    """The purpose of a run's `entry` in an `ask` record with this `memory`."""
    if "purpose" in entry:
        return Purpose(**entry["purpose"])
    try:
        return _from_memory(entry["id"], memory.get("default") or memory["notes"])
    except (AttributeError, KeyError, TypeError, ValueError):
        return None  # The run then counts as no test and no probe, so others are made in its place.


def _from_memory(run_id: int, notes: Record) -> Purpose | None:
    """A run's purpose in a file of version 1 or 2, whose memory lists the tests and the probes by their ids."""
    for probe in notes.get("probes", ()):
        if probe["id"] == run_id:
            scores = [float(score) for score in probe["scores"]]
            return Purpose(probe.get("kind", "extreme"), scores=scores, behind=probe.get("behind"))
    tests = (notes.get("claim") or {}).get("tests", ())
    if isinstance(tests, dict):
        places = {run: key.split("/") for key, run in tests.items()}
    else:
        places = {test["run"]: (test["position"], test["repeat"]) for test in tests}
    return Purpose("test", int(places[run_id][0]), int(places[run_id][1])) if run_id in places else None
