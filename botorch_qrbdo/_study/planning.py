"""A round's outcome as a record."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from botorch_qrbdo._strategies.loop import advance, planning
from botorch_qrbdo._strategies.round import Round, Stop
from botorch_qrbdo._study.journal import Record
from botorch_qrbdo._study.memory_cache import dump_memory


def plan(round_: Round, retries: int) -> Record:
    """The `ask` or `stop` record of `round_`. Failed points with tries left come before anything new."""
    record = _retry(round_, retries) or _advance(round_)
    return record | {"memory": dump_memory(round_.memory), "steps": [asdict(step) for step in round_.steps]}


def _retry(round_: Round, retries: int) -> Record | None:
    runs, tries = round_.evidence.runs, Counter[int]()
    for run in runs:
        tries[run.id] = 1 + (0 if run.retry_of is None else tries[run.retry_of])
    repeated = {run.retry_of for run in runs}
    due = [run for run in runs if run.failure and run.asked and run.id not in repeated and tries[run.id] <= retries]
    entries = [
        {"id": run_id, "x": run.asked, "forecast": run.forecast, "retry_of": run.id}
        for run_id, run in enumerate(due[: round_.size(len(due))], round_.evidence.next_id)
    ]
    return {"type": "ask", "runs": entries} if entries and round_.budget > 0 else None


def _advance(round_: Round) -> Record:
    outcome = advance(round_)
    if isinstance(outcome, Stop):
        return {"type": "stop", "reason": outcome.reason}
    forecasts: list[Any] = [None] * len(outcome)
    if round_.memory.stage > 0:
        with planning(round_):
            forecasts = round_.surrogate.forecast(outcome).tolist()
    entries = enumerate(zip(outcome.tolist(), forecasts, strict=True), round_.evidence.next_id)
    return {"type": "ask", "runs": [{"id": i, "x": x, "forecast": forecast} for i, (x, forecast) in entries]}
