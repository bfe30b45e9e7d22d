"""What one run of the figures counts. The figures and the alerts read these and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.detection.findings import Findings
from hypnea.detection.timeline import select_respiratory
from hypnea.interpret.co2 import spread_co2
from hypnea.interpret.edits import Edited
from hypnea.interpret.estimates import Rate
from hypnea.result_parts import Event
from hypnea.rules import Desaturation
from hypnea.rules.desaturations import measure_listed_dips


@dataclass(frozen=True, eq=False)
class Counted:
    """The arrays are at 1 Hz, and NaN wherever a reading does not count.

    events: the apneas and hypopneas in the scored `hours`.
    spo2: in %, whether asleep or not, since staging is fallible. Empty if there are no samples.
    co2: in mmHg, during sleep.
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


def gather_counted(findings: Findings, night: Edited, rate: Rate, spo2: Floats) -> Counted:
    nothing = np.float32(np.nan)
    excluded = night.excluded & ~night.added
    return Counted(
        events=select_respiratory(night.events),
        hours=rate.hours,
        dips=measure_listed_dips(night.events, findings.dips, spo2),
        spo2=np.where(excluded[: len(spo2)], nothing, spo2),
        co2=np.where(night.sleep.asleep, spread_co2(findings), nothing),
        asleep=night.sleep.asleep,
    )
