"""The night's CO2 figures."""

import numpy as np

from hypnea.arrays import Floats
from hypnea.detection.findings import CO2_STEP_S, Findings
from hypnea.night import HIGH_CO2_MMHG
from hypnea.result_parts import CarbonDioxide


def spread_co2(findings: Findings) -> Floats:
    """Return mmHg for each second of the night, and NaN where there is no trusted reading."""
    mmhg = np.full(findings.seconds, np.nan)
    readings = np.repeat(findings.co2, CO2_STEP_S)[: findings.seconds]
    mmhg[: len(readings)] = np.where(readings > 0, readings, np.nan)
    return mmhg


def summarise_co2(mmhg: Floats) -> CarbonDioxide | None:
    readings = mmhg[np.isfinite(mmhg)]
    if not len(readings):
        return None
    return CarbonDioxide(
        mean=float(readings.mean()),
        peak=float(readings.max()),
        percent_over_50=100 * float(np.mean(readings > HIGH_CO2_MMHG)),
        hours=len(readings) / 3600,
    )
