"""What one run of the figures counts. The second run adds to these what was left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.detection.findings import Findings
from hypnea.detection.timeline import select_respiratory
from hypnea.interpret.co2 import spread_co2
from hypnea.interpret.edits import Edited
from hypnea.interpret.estimates import Rate
from hypnea.recording import Signal
from hypnea.result_parts import Event
from hypnea.rules import Desaturation
from hypnea.rules.desaturations import measure_listed_dips


@dataclass(frozen=True, eq=False)
class Counted:
    """The arrays are at 1 Hz, and NaN wherever a reading does not count.

    events: the apneas and hypopneas in the scored `hours`. With no airflow, their kind is
        "respiratory".
    spo2: in %, whether asleep or not, since staging is fallible. Empty if there are no samples.
    co2: in mmHg, during sleep.
    asleep: the seconds that count as sleep.
    """

    events: Sequence[Event]
    hours: float
    dips: Sequence[Desaturation]
    spo2: Floats
    co2: Floats
    asleep: Mask

    @property
    def has_spo2(self) -> bool:
        return bool(np.isfinite(self.spo2).any())


def gather_counted(findings: Findings, edited: Edited, rate: Rate, spo2: Signal | None) -> Counted:
    nothing = np.float32(np.nan)
    readings = np.empty(0, np.float32) if spo2 is None else spo2.values
    excluded = edited.excluded & ~edited.added
    return Counted(
        events=select_respiratory(edited.events),
        hours=rate.hours,
        dips=measure_listed_dips(edited.events, findings.dips, readings),
        spo2=np.where(excluded[: len(readings)], nothing, readings),
        co2=np.where(edited.sleep.asleep, spread_co2(findings), nothing),
        asleep=edited.sleep.asleep,
    )
