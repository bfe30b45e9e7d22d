"""The night's CO2 figures, and the alert for hypoventilation by the AASM's rules."""

import numpy as np

from hypnea.arrays import Mask
from hypnea.detection.facts import CO2_STEP_S, Findings
from hypnea.findings import Alert, CarbonDioxide
from hypnea.messages import Message
from hypnea.night import HIGH_CO2_MMHG, HYPOVENTILATION_SHARE, LEAST_USABLE_S

ADULT_CO2_MMHG, ADULT_CO2_S = 55, 600


def summarise_co2(
    findings: Findings, asleep: Mask
) -> tuple[CarbonDioxide | None, tuple[Alert, ...]]:
    mmhg = np.repeat(findings.co2, CO2_STEP_S)[: len(asleep)]
    mmhg = mmhg[asleep[: len(mmhg)] & (mmhg > 0)]
    if not len(mmhg):
        return None, ()
    high_s = int(np.sum(mmhg > HIGH_CO2_MMHG))
    share, peak = high_s / len(mmhg), float(mmhg.max())
    figures = CarbonDioxide(float(mmhg.mean()), peak, 100 * share, len(mmhg) / 3600)
    if findings.age_group == "adult":
        level, high_s = ADULT_CO2_MMHG, int(np.sum(mmhg > ADULT_CO2_MMHG))
        is_met, what = high_s >= ADULT_CO2_S, f"{ADULT_CO2_MMHG} mmHg for {high_s / 60:.0f} min"
    else:
        # A few minutes of readings do not speak for the night.
        is_met = high_s > HYPOVENTILATION_SHARE * max(len(mmhg), LEAST_USABLE_S)
        level, what = HIGH_CO2_MMHG, f"{HIGH_CO2_MMHG} mmHg for {share:.0%}"
    text = f"CO2 was over {what} of sleep, and reached {peak:.0f} mmHg."
    message = Message(
        "hypoventilation",
        text,
        level_mmhg=level,
        minutes=high_s / 60,
        share=high_s / len(mmhg),
        peak_mmhg=peak,
    )
    return figures, (Alert(message.code, message),) * is_met
