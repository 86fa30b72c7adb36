"""Beginning a study's records, or checking that the stored ones are this study's."""

import secrets
from importlib.metadata import version

from botorch_qrbdo._problem.specification import Specification
from botorch_qrbdo._strategies.strategy import Strategy, from_settings, settings_of
from botorch_qrbdo._study.fingerprint import differences, fingerprint
from botorch_qrbdo._study.journal import FORMAT, VERSION
from botorch_qrbdo._study.ledger import Ledger


def open_records(
    ledger: Ledger, spec: Specification, strategy: Strategy | None, seed: int | None
) -> tuple[Strategy, int]:
    """The study's strategy and seed: as given, or else as stored, or else the defaults."""
    if ledger.header is None and ledger.journal is not None and ledger.journal.read_only:
        raise ValueError(f"{ledger.path} holds no study yet")
    if ledger.header is None:
        strategy, seed = strategy or Strategy(), secrets.randbits(32) if seed is None else seed
        identity = {"format": FORMAT, "version": VERSION, "type": "study", "release": version("botorch_qrbdo")}
        ledger.commit(identity | {"seed": seed, "problem": fingerprint(spec), "settings": settings_of(strategy)})
        return strategy, seed
    strategy = strategy or from_settings(ledger.settings)
    settings = settings_of(strategy)
    changes = list(differences(ledger.header["problem"], fingerprint(spec)))
    if seed not in (None, ledger.header["seed"]):
        changes.append(f"seed was {ledger.header['seed']} and is now {seed}")
    changes += differences(ledger.settings["method"], settings["method"], "strategy")
    if changes:
        raise ValueError(f"{ledger.path} holds a different study:\n  " + "\n  ".join(changes))
    if ledger.version < VERSION:
        ledger.defer({"type": "upgrade", "format": FORMAT, "version": VERSION})
    if settings != ledger.settings:
        ledger.defer({"type": "settings", "settings": settings})
    return strategy, int(ledger.header["seed"])
