"""The pulse rate during sleep."""

import numpy as np

from hypnea.arrays import Mask
from hypnea.detection.findings import Findings
from hypnea.result_parts import EPOCH_S, PulseRate


def summarise_pulse(findings: Findings, asleep: Mask) -> PulseRate | None:
    """An epoch goes by its middle second."""
    is_asleep = asleep[EPOCH_S // 2 :: EPOCH_S][: len(findings.pulse)]
    rates = np.array(findings.pulse[: len(is_asleep)])[is_asleep]
    rates = rates[rates > 0]  # An epoch with no pulse is stored as 0.
    if not len(rates):
        return None
    return PulseRate(float(rates.mean()), float(rates.min()), float(rates.max()))
