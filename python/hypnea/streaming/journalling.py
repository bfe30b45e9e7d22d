"""How a stream uses its journal: the settings that it stores, and writing that may fail."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from datetime import time
from typing import Any

from hypnea.arrays import Floats
from hypnea.conditions import Conditions
from hypnea.messages import Message
from hypnea.rules import ScoringRules
from hypnea.streaming import wording
from hypnea.streaming.journal import MOST_LOST_S, Journal
from hypnea.streaming.tracks import Tracks
from hypnea.units import check_units

SYNC_EVERY_S = MOST_LOST_S / 2  # Of samples.


def describe_settings(
    rates: Mapping[str, float],
    *,
    age_years: float | None,
    rules: ScoringRules,
    conditions: Conditions | None,
    units: Mapping[str, str] | None,
    night_id: str | None,
    start_time: time | None,
) -> dict[str, Any]:
    """Return what a journal must be reopened with.

    What is not stated is None, which is also how it reads in the journal of an earlier release.
    """
    changed_rules = asdict(rules).items() - asdict(ScoringRules()).items()
    return {
        "rates": rates,
        "age_years": age_years,
        "rules": dict(changed_rules),
        "conditions": None if conditions in (None, Conditions()) else vars(conditions),
        "units": check_units(units, rates) or None,
        "night": _hash(night_id) if night_id else None,
        "start_time": start_time.isoformat() if start_time else None,
    }


def _hash(night_id: str) -> str:
    """Only a hash is stored, as a host's ID may name the child."""
    return hashlib.sha256(night_id.encode(errors="replace")).hexdigest()


class JournalWriter:
    """Writes until a write fails. A full disk must not cost the night, which is still in memory.

    With no journal, it does nothing.
    is_complete: whether a journal holds all that was to be written.
    """

    def __init__(self, journal: Journal | None, warn: Callable[[Message], None]) -> None:
        self.is_complete = journal is not None
        self._journal = journal
        self._warn = warn
        self._unsynced_s: dict[str, float] = {}

    def write(self, kind: bytes, content: object) -> None:
        self._try(lambda journal: journal.write(kind, content))

    def write_samples(self, pieces: Mapping[str, Floats], tracks: Tracks) -> None:
        """Write the pieces that have just been added to the tracks."""
        self._try(lambda journal: journal.write_samples(pieces))
        for role in pieces:
            self._unsynced_s[role] = self._unsynced_s.get(role, 0.0) + tracks[role].last_piece_s
        if max(self._unsynced_s.values()) >= SYNC_EVERY_S:
            self._try(Journal.sync)
            self._unsynced_s.clear()

    def close(self) -> None:
        self._try(Journal.sync)
        if self._journal is not None:
            self._journal.close()
            self._journal = None

    def _try(self, action: Callable[[Journal], object]) -> None:
        journal = self._journal
        if journal is None:
            return
        try:
            action(journal)
        except OSError as error:
            self._journal = None
            self.is_complete = False
            journal.close()
            self._warn(wording.journal_not_writable(journal.path, error))
