"""Real nights whose breathing was kept at 1 Hz: replayed faster, or breathed with real breaths.

Their scorers flagged only minutes. The events within those are model-labelled, from the flow, and
a test holds their number near the stated AHI. A fall in flow with a dip in an unflagged minute is
left unlabelled.
"""

from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, paint_spans
from hypnea.dsp.spans import keep_long_runs, widen
from hypnea.rules.criteria import DEFAULT_RULES
from hypnea.shipped.polygraphs.real_breaths import RENDER_HZ, BreathBank
from hypnea.shipped.polygraphs.sensors import Signals, degrade
from hypnea.shipped.public import PublicNight, fill_gaps, flag_each_second
from hypnea.simulation.noise import Rng
from hypnea.tasks.envelopes import measure_breaths

SENSORS = ("airflow", "thorax", "abdomen")
BREATH_S = 4.0
# An event's breaths are under this share of the largest both before and after it.
EVENT_SHARE, EVENT_REACH_S = 0.4, 70
# A milder fall with a 3% dip is a hypopnea by the rules that we follow, flagged or not.
MILD_SHARE, SHORTEST_MILD_S = 0.6, 7


@dataclass(frozen=True, eq=False)
class RealPolygraph:
    """All at 1 Hz. `sizes` are the sensors' envelopes, and `drifts` their baselines.

    `doubtful` is where the flags and the flow disagree, which teaches nothing.
    """

    signals: dict[str, Floats]
    sizes: dict[str, Floats]
    drifts: dict[str, Floats]
    in_event: Mask
    flagged: Mask
    doubtful: Mask

    @classmethod
    def load(cls, night: PublicNight) -> "RealPolygraph":
        arrays = night.arrays()
        seconds = min(len(arrays[role]) for role in (*SENSORS, "spo2", "pulse"))
        signals: dict[str, Floats] = {
            role: arrays[role][:seconds].astype(np.float32) for role in ("spo2", "pulse")
        }
        sizes, drifts = {}, {}
        for role in SENSORS:
            values = fill_gaps(arrays[role][:seconds])
            size, _ = measure_breaths(dsp.resample(values, 1, RENDER_HZ), BREATH_S)
            unit = np.quantile(size, 0.7)
            signals[role] = ((values - np.median(values)) / unit).astype(np.float32)
            # Measuring a swing over a breath widened each burst of breaths by that much.
            sizes[role] = dsp.moving_min(size / unit, 1, 1)
            drifts[role] = dsp.moving_mean(dsp.moving_mean(signals[role], 2, 2), 2, 2)
        flagged = flag_each_second(arrays, seconds)
        falls = _find_falls(sizes["airflow"], EVENT_SHARE, round(DEFAULT_RULES.adult_shortest_s))
        in_event = paint_spans((span for span in falls if flagged[slice(*span)].any()), seconds)
        doubtful = _find_doubtful(sizes["airflow"], signals["spo2"], flagged, in_event)
        return cls(signals, sizes, drifts, in_event, flagged, doubtful)

    def pick_seconds(self, rng: Rng, seconds: int, speed: float) -> Floats:
        """The moments of this night that a stretch of it, sped up, passes through each second."""
        start = rng.uniform(0, max(0, len(self.flagged) - 2 - speed * seconds))
        return np.minimum(start + speed * np.arange(seconds), len(self.flagged) - 2)

    def replay(self, rng: Rng, moments: Floats, speed: float) -> Signals:
        """The samples themselves, read faster."""
        span = slice(int(moments[0]), int(moments[-1]) + 1)
        return {role: (degrade(rng, self.signals[role][span]), speed) for role in SENSORS}

    def rebreathe(self, rng: Rng, moments: Floats, breath_s: float, bank: BreathBank) -> Signals:
        """Its envelopes and its baselines' swings, filled with other people's breaths."""
        waves = bank.breathe(rng, np.full(len(moments), breath_s))
        fine = np.interp(np.arange(len(waves.flow)) / RENDER_HZ, np.arange(len(moments)), moments)
        signals: Signals = {}
        for role in SENSORS:
            size, drift = (
                np.interp(fine, np.arange(len(track)), track)
                for track in (self.sizes[role], self.drifts[role])
            )
            wave = waves.flow if role == "airflow" and rng.random() < 0.6 else waves.volume
            values = size ** rng.uniform(0.8, 1.3) * wave + rng.uniform(0, 1.2) * drift
            signals[role] = (degrade(rng, values), RENDER_HZ)
        return signals


def _find_doubtful(flow_size: Floats, spo2: Floats, flagged: Mask, in_event: Mask) -> Mask:
    """Away from the events: long flagged spans, and mild falls in flow that bring a dip."""
    coming_dip = dsp.moving_max(spo2, 10, 10) - dsp.moving_min(spo2, 0, 35)
    mild_falls = _find_falls(flow_size, MILD_SHARE, SHORTEST_MILD_S)
    with_dips = [(start, stop) for start, stop in mild_falls if coming_dip[stop - 1] >= 3]
    is_away = ~widen(in_event, 12)
    unexplained_flags = keep_long_runs(flagged & is_away, 15)
    return unexplained_flags | (widen(paint_spans(with_dips, len(flagged)), 3) & is_away)


def _find_falls(size: Floats, share: float, shortest_s: int) -> list[tuple[int, int]]:
    smooth = dsp.moving_mean(size, 1, 1)
    around = np.minimum(
        dsp.moving_max(smooth, EVENT_REACH_S, 0), dsp.moving_max(smooth, 0, EVENT_REACH_S)
    )
    low = smooth < share * around
    return list(zip(*find_runs(keep_long_runs(low, shortest_s)), strict=True))
