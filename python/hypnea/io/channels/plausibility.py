"""A quick look at a channel's content: enough to tell its kind, not to find artefacts."""

from collections.abc import Sequence

import numpy as np

from hypnea.arrays import Floats, Mask, median, quantile, upper_median
from hypnea.dsp.heartbeats import find_unit_s
from hypnea.recording import READING_RANGES

GLIMPSES = 100
WAVEFORM_HZ = 4
# Standard deviations over 4 s, in % or in beats a minute.
FAINT_RIPPLE, CLEAR_RIPPLE, WILD_RIPPLE = 0.6, 4.0, 20.0
GLIMPSE_S, MOST_GLIMPSES = 40, 5
BREATH_HZ = (0.12, 1.2)  # From an adult's 7 a minute to a newborn's 70.
SLOWEST_ECG_HZ = 30
PROBE_OFF = 127  # For SpO2, though a pulse rate can have this value.


def is_waveform(role: str, values: Floats, rate_hz: float) -> bool:
    """Tell a pulse wave from the SpO2 or pulse rate that its label promises."""
    if role not in READING_RANGES or rate_hz < WAVEFORM_HZ:
        return False
    glimpses = _glimpse(values, round(4 * rate_hz))
    glimpses = glimpses[np.isfinite(glimpses).sum(axis=1) > 1]
    if not len(glimpses):
        return False
    centred = glimpses - np.nanmean(glimpses, axis=1, keepdims=True)
    ripple = median(np.sqrt(np.nanmean(centred**2, axis=1)))
    # A child's pulse rate swings with each breath, but only a wave swings with each beat.
    crossings = median(np.diff(centred > 0).sum(axis=1))
    is_all_ripple = ripple > max(0.8 * float(np.nanstd(glimpses)), FAINT_RIPPLE)
    return bool(
        ripple > WILD_RIPPLE or (crossings >= 5 and (ripple > CLEAR_RIPPLE or is_all_ripple))
    )


def place_glimpses(length: int, count: int) -> list[int]:
    """Return where a few stretches of `count` start. The very ends are often without a sensor."""
    stretches = max(1, min(MOST_GLIMPSES, length // max(1, count)))
    return [(length - count) * (2 * at + 1) // (2 * stretches) for at in range(stretches)]


def resembles(role: str, glimpses: Sequence[Floats], rate_hz: float) -> bool:
    """Tell whether stretches of a channel, as they were stored, look like this kind of sensor."""
    if role == "co2":  # In kPa or in mmHg. A room's, in ppm, is far higher.
        values = np.concatenate(glimpses)
        return bool(np.mean((values > 2) & (values < 130)) > 0.1)
    if role == "beats":
        return find_unit_s(np.concatenate(glimpses)) is not None
    if role in READING_RANGES:
        return _resembles_readings(role, glimpses, rate_hz)
    # Picking samples is far cheaper than filtering, and what it folds down is mostly noise.
    step = max(1, round(rate_hz / 60) if role == "ecg" else int(rate_hz / 8))
    rows = np.array([row[::step] for row in glimpses], dtype=float)
    rows = rows[np.isfinite(rows.sum(axis=1))]
    if not len(rows) or rows.shape[1] < 16 or rate_hz < (SLOWEST_ECG_HZ if role == "ecg" else 1):
        return False
    votes = (_have_beats if role == "ecg" else _have_breaths)(rows, rate_hz / step)
    return bool(votes.mean() >= 0.4)


def _resembles_readings(role: str, glimpses: Sequence[Floats], rate_hz: float) -> bool:
    seconds = np.concatenate([row[:: max(1, int(rate_hz))] for row in glimpses])
    values = seconds[(seconds >= 10) & (seconds < 250)]
    if role == "spo2":
        values = values[values != PROBE_OFF]
    if 4 * len(values) < len(seconds) or not len(values) or np.ptp(values) == 0:
        return False
    low, middle, high = quantile(values, [0.05, 0.5, 0.98])
    if role == "spo2":
        is_in_range = low >= 50 and middle >= 80 and high <= 100.5
    else:
        is_in_range = low >= 30 and 40 <= middle <= 200
    is_steady = np.abs(np.diff(values)).mean() * min(rate_hz, 1) < 5
    if not (is_in_range and is_steady):
        return False
    return not is_waveform(role, np.concatenate(glimpses), rate_hz)


def is_pressurised(glimpses: Sequence[Floats]) -> bool:
    """A cannula's pressure swings about zero, and a PAP machine's never falls to it."""
    return bool(4 * sum(row.min() > 0.2 * row.std() > 0 for row in glimpses) > len(glimpses))


def _have_breaths(rows: Floats, rate_hz: float) -> Mask:
    """Most of the power lies at a breathing rate, and much of that about one peak."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(centred * np.hanning(rows.shape[1]))) ** 2
    hertz = np.fft.rfftfreq(rows.shape[1], 1 / rate_hz)
    power /= power.sum(axis=1, keepdims=True) + 1e-300
    power *= (hertz >= BREATH_HZ[0]) & (hertz <= BREATH_HZ[1])
    near_peak = np.abs(hertz - hertz[power.argmax(axis=1), None]) <= 0.06
    return (power.sum(axis=1) > 0.6) & ((power * near_peak).sum(axis=1) > 0.45)


def _have_beats(rows: Floats, rate_hz: float) -> Mask:
    """Sharp spikes come at a steady heart rate."""
    slopes = np.abs(np.diff(rows))
    votes: list[object] = []
    for slope, ranked in zip(slopes, np.sort(slopes), strict=True):
        if not (top := ranked[len(slope) * 99 // 100]) > 6 * upper_median(ranked):
            votes.append(False)
            continue
        gaps_s = np.diff(np.flatnonzero(slope > top / 2)) / rate_hz
        beats_s = gaps_s[gaps_s > 0.2]
        usual_s = upper_median(beats_s) if len(beats_s) >= 15 else 0
        votes.append(0 < usual_s < 1.6 and np.mean(np.abs(beats_s - usual_s) < usual_s / 3) > 0.7)
    return np.array(votes, dtype=bool)


def _glimpse(values: Floats, length: int) -> Floats:
    """Return short stretches from all over the signal, one a row."""
    length = min(length, len(values))
    starts = np.linspace(0, len(values) - length, min(GLIMPSES, len(values) // length))
    return np.array([values[at : at + length] for at in starts.astype(int)], dtype=np.float64)
