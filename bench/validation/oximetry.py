"""The oxygen indices beside another library's, and what an oximeter's averaging does to the AHI."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import hypnea
from bench.validation.common import Trial, keep_roles, load_days, print_table
from hypnea import Recording, dsp
from hypnea.cleaning import clean
from hypnea.rules import find_desaturations, measure_oximetry
from hypnea.shipped.public import PublicData
from hypnea.tasks.calibration import AHI_OFFSET

AVERAGING_S = (4, 6, 8, 12, 16)


def list_adults(trial: Trial) -> Iterator[tuple[Recording, float]]:
    for night in PublicData(trial.data).nights():
        if trial.includes(night.split) and "spo2" in night.arrays():
            yield keep_roles(night.load().recording, ("spo2", "pulse")), night.age_years


def list_days(trial: Trial) -> Iterator[tuple[Recording, float]]:
    return ((day.nights()[0], 6) for _, day in load_days(trial.data))


def average(recording: Recording, seconds: int) -> Recording:
    """SpO2 as an oximeter would show it that averaged over so many seconds more."""
    spo2 = recording.signals["spo2"]
    readings = np.where(spo2.values >= 30, spo2.values, np.nan)
    averaged = dsp.moving_mean(readings, max(round(seconds * spo2.rate) - 1, 0), 0).round()
    averaged[np.isnan(readings)] = np.nan
    return replace(recording, signals={**recording.signals, "spo2": replace(spo2, values=averaged)})


def averaging(trial: Trial) -> None:
    """The factor by which (AHI + 2) falls, and whether the interval still holds the first AHI."""
    rows = []
    for name, nights in (("Adults", [*list_adults(trial)]), ("Days", [*list_days(trial)])):
        before = [trial.score(recording, age) for recording, age in nights]
        for seconds in AVERAGING_S:
            factors, tops = [], []
            for (recording, age), first in zip(nights, before, strict=True):
                conditions = hypnea.Conditions(averaging_s=seconds)
                result = trial.score(average(recording, seconds), age, conditions=conditions)
                factors.append((first.ahi + AHI_OFFSET) / (result.ahi + AHI_OFFSET))
                tops.append(
                    (max(result.ahi_interval) + AHI_OFFSET) / (max(first.ahi_interval) + AHI_OFFSET)
                )
            figures = (np.median(factors), np.quantile(factors, 0.95), np.median(tops))
            rows.append((name, len(nights), seconds, *(f"{figure:.2f}" for figure in figures)))
    headings = ("Median fall", "95th centile", "Top of the interval, over the first one's")
    print_table(("Real oximetries", "Nights", "Averaging, s", *headings), rows)


def beside_pobm(trial: Trial) -> None:
    """Both read the same cleaned SpO2 with its gaps cut out, and divide by all of it."""
    import scipy.stats

    # pobm imports this under a name that SciPy has dropped. Neither index uses it.
    scipy.stats.median_absolute_deviation = scipy.stats.median_abs_deviation
    from pobm.obm.desat import DesaturationsMeasures
    from pobm.obm.general import OverallGeneralMeasures

    def count_with_pobm(spo2: np.ndarray, drop: int) -> float:
        # Its public method overflows under NumPy 2 on a night with over 127 dips.
        measures = DesaturationsMeasures(ODI_Threshold=drop)
        dips, *_ = measures._DesaturationsMeasures__sc_desaturations(spo2)
        return dips * 3600 / len(spo2)

    rows = []
    for name, nights in (("Adults", list_adults(trial)), ("Days", list_days(trial))):
        pairs = defaultdict(list)
        for recording, _ in nights:
            spo2 = clean(recording).spo2
            spo2 = spo2[np.isfinite(spo2)].round()
            ours = measure_oximetry(spo2, find_desaturations(spo2), [], np.ones(len(spo2), bool))
            # pobm measures a fall from its first lowered reading, so its 2 points are our 3.
            for drop, odi in ((3, ours.odi3), (4, ours.odi4)):
                pairs[f"ODI{drop}"].append((odi, count_with_pobm(spo2, drop)))
                lowered = f"ODI{drop}, with pobm set to {drop - 1}"
                pairs[lowered].append((odi, count_with_pobm(spo2, drop - 1)))
            delta = OverallGeneralMeasures().compute(spo2.astype(float)).DI
            pairs["Delta index"].append((ours.delta_index, delta))
        for index, both in pairs.items():
            ours, theirs = np.transpose(both)
            figures = (ours.mean(), theirs.mean(), np.corrcoef(ours, theirs)[0, 1])
            rows.append((name, len(ours), index, *(f"{figure:.3f}" for figure in figures)))
    print_table(("Real oximetries", "Nights", "Index", "hypnea", "pobm", "Correlation"), rows)
