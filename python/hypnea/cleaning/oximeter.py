"""Clean SpO2 and pulse rate: 1 Hz, with NaN wherever the oximeter cannot be believed."""

from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, find_runs, to_spans
from hypnea.cleaning import probe
from hypnea.cleaning.dropouts import (
    LONGEST_DROPOUT_S,
    ROUNDING,
    bridge_dips,
    find_slides,
    interpolate,
    list_lost_dips,
)
from hypnea.dsp.spans import (
    fit_length,
    grow,
    keep_long_runs,
    moving_median,
    paint_runs,
    pick_each_second,
    widen,
)
from hypnea.left_out import BESIDE_GAP, FROZEN, NOISE, PLUNGE, SPIKE, STRAY, LeftOut
from hypnea.recording import Signal

SPO2_RANGE = (30.0, 102.0)
PULSE_RANGE_BPM = (25.0, 250.0)
OXYGEN_LAG_S = 30  # SpO2 begins to fall within this of the end of an event.

# A zigzag is a step that is undone this soon.
ZIGZAG_S = 4
# The mean zigzag of each second, above which SpO2 is smoothed, and either signal is noise.
SPO2_JITTER, SPO2_NOISE, PULSE_NOISE_BPM = 0.25, 1.2, 10.0
ZIGZAG_REACH_S = 20  # That mean is over this long, either way.
# Both are multiples of those limits. The cap keeps a few tall spikes from rejecting the minute
# around them, and noise that has begun lasts until the mean falls to the second.
ZIGZAG_CAP, NOISE_ENDS_AT = 6, 0.4
JITTER_REACH_S = 2  # Jitter of a point or two would add up to false 3% dips, so it is averaged.
MEDIAN_REACH_S = 4  # A median over 9 s removes a zigzag, and keeps a dip.
MISCOUNTED_BEAT = 0.3  # A pulse this share away from that median is a missed or doubled beat.

# A gap is filled if it is this brief, and its two sides differ by no more than this each second.
LONGEST_BRIDGE_S = 3
SPO2_BRIDGE_SLOPE, PULSE_BRIDGE_SLOPE_BPM = 1.0, 8.0
SHORTEST_ISLAND_S = 10  # Less signal than this between two gaps shows nothing.

# A healthy child can show one SpO2 for a long time, but not one pulse rate as well. The longest
# that SpO2 held one value in 77 real recordings was 34 min.
FROZEN_TOGETHER_S, FROZEN_ALONE_S = 180, 3600
SAME_READING = 1e-4  # Readings that differ by less differ only by rounding.


@dataclass(frozen=True, eq=False)
class Readings:
    """SpO2 in % and the pulse in beats a minute, with the dips and frozen time that they omit."""

    spo2: Floats
    pulse: Floats
    left_out: tuple[LeftOut, ...]


def clean_oximeter(
    spo2_signal: Signal | None, pulse_signal: Signal | None, duration_s: int
) -> tuple[Floats, Floats]:
    """As `clean_readings`, for a caller who wants only SpO2 and the pulse."""
    readings = clean_readings(spo2_signal, pulse_signal, duration_s)
    return readings.spo2, readings.pulse


def clean_readings(
    spo2_signal: Signal | None, pulse_signal: Signal | None, duration_s: int
) -> Readings:
    """A signal that is absent comes back as NaN throughout."""
    absent: Floats = np.full(duration_s, np.nan, dtype=np.float32)
    spo2 = pulse = recorded = absent
    marks: dict[str, Mask] = {}
    if spo2_signal is not None:
        recorded, zigzag = _to_seconds(spo2_signal, SPO2_RANGE, duration_s)
        spo2, marks = _clean_spo2(recorded, zigzag)
    if pulse_signal is not None:
        pulse = _clean_pulse(pulse_signal, duration_s)

    spo2_frozen, pulse_frozen = _find_frozen(spo2, pulse)
    marks[FROZEN] = spo2_frozen & np.isfinite(spo2)
    spo2 = _drop(spo2, spo2_frozen)
    spo2[probe.find_low_islands(spo2)] = np.nan
    return Readings(spo2, _drop(pulse, pulse_frozen), _list_left_out(recorded, spo2, marks))


def _clean_spo2(recorded: Floats, zigzag: Floats) -> tuple[Floats, dict[str, Mask]]:
    """Return the cleaned signal, and by reason the readings rejected, even if then bridged."""
    spo2 = np.minimum(recorded, np.float32(100))
    marks = {
        SPIKE: probe.find_spikes(spo2),
        NOISE: _find_noise(zigzag, SPO2_NOISE),
        PLUNGE: probe.find_plunges(spo2),
    }
    lost = np.isnan(spo2) | marks[NOISE] | marks[PLUNGE]
    spo2[lost | marks[SPIKE]] = np.nan
    _bridge_gaps(spo2, slope=SPO2_BRIDGE_SLOPE)
    bridge_dips(spo2)

    jittery = _find_noise(zigzag, SPO2_JITTER) & np.isfinite(spo2)
    if jittery.any():
        spo2[jittery] = dsp.moving_mean(spo2, JITTER_REACH_S, JITTER_REACH_S)[jittery]

    # A probe may have come off wherever readings were lost, but not where a spike was removed.
    gaps = np.isnan(spo2)
    probe_off = grow(lost & gaps, gaps)
    spo2[find_slides(spo2, probe_off)] = np.nan
    return spo2, marks


def _find_frozen(spo2: Floats, pulse: Floats) -> tuple[Mask, Mask]:
    """Return where each of the two only repeats itself."""
    spo2_held, pulse_held = _is_held(spo2), _is_held(pulse)
    spo2_frozen = _find_stuck(spo2_held, FROZEN_ALONE_S) | _is_flat_line(spo2)
    pulse_frozen = _find_stuck(pulse_held, FROZEN_ALONE_S) | _is_flat_line(pulse)
    if not (np.isfinite(pulse) & ~pulse_frozen).any():
        return spo2_frozen, pulse_frozen  # A pulse that never moves is a placeholder.
    together = _find_stuck(spo2_held & pulse_held, FROZEN_TOGETHER_S)
    return spo2_frozen | together, pulse_frozen | together


def _list_left_out(recorded: Floats, spo2: Floats, marks: dict[str, Mask]) -> tuple[LeftOut, ...]:
    frozen = [
        LeftOut("spo2", start, stop - start, FROZEN) for start, stop in to_spans(marks[FROZEN])
    ]
    in_short_island = ~keep_long_runs(np.isfinite(recorded), SHORTEST_ISLAND_S)
    # An oximeter gives a few wild readings while its probe goes on or comes off.
    strays = in_short_island & ~widen(np.isfinite(spo2), LONGEST_DROPOUT_S)
    marks = {STRAY: strays, **marks, BESIDE_GAP: np.isnan(spo2)}
    if NOISE in marks and marks[NOISE].any():
        smoothed = moving_median(recorded, MEDIAN_REACH_S)
        recorded = np.where(marks[NOISE] & np.isfinite(recorded), smoothed, recorded)
        marks[SPIKE] = marks[SPIKE] & ~marks[NOISE]
    return (*list_lost_dips(recorded, spo2, marks), *frozen)


def _clean_pulse(signal: Signal, duration_s: int) -> Floats:
    pulse, zigzag = _to_seconds(signal, PULSE_RANGE_BPM, duration_s)
    pulse[_find_noise(zigzag, PULSE_NOISE_BPM)] = np.nan
    usual = moving_median(pulse, MEDIAN_REACH_S)
    pulse[np.abs(pulse - usual) > MISCOUNTED_BEAT * usual] = np.nan
    _bridge_gaps(pulse, slope=PULSE_BRIDGE_SLOPE_BPM)
    return pulse


def _to_seconds(
    signal: Signal, limits: tuple[float, float], duration_s: int
) -> tuple[Floats, Floats]:
    """Return the mean of the possible values in each second, and the size of each zigzag."""
    lowest, highest = limits
    possible = (signal.values >= lowest) & (signal.values <= highest)
    values = np.where(possible, signal.values, np.nan).astype(np.float32, copy=False)
    means = fit_length(dsp.bin_mean(values, signal.rate, 1.0), duration_s)
    # Averaging would pass fast noise off as a steady reading, so judge single samples.
    return means, _measure_zigzag(pick_each_second(values, signal.rate, duration_s))


def _measure_zigzag(values: Floats) -> Floats:
    """Return the size of each step that is soon undone, and zero elsewhere."""
    present = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[present])
    moved = np.abs(steps) > ROUNDING
    times, steps = present[1:][moved], steps[moved]
    undone = (steps[:-1] * steps[1:] < 0) & (np.diff(times) <= ZIGZAG_S)
    zigzag = np.where(np.isfinite(values), np.float32(0), np.float32(np.nan))
    zigzag[times[:-1][undone]] = np.minimum(np.abs(steps[:-1]), np.abs(steps[1:]))[undone]
    return zigzag


def _find_noise(zigzag: Floats, limit: float) -> Mask:
    capped = np.minimum(zigzag, np.float32(ZIGZAG_CAP * limit))
    level = dsp.moving_mean(capped, ZIGZAG_REACH_S, ZIGZAG_REACH_S)
    return grow(level > limit, level > NOISE_ENDS_AT * limit)


def _bridge_gaps(values: Floats, *, slope: float) -> None:
    """Interpolate, in place, over brief gaps whose sides differ by at most `slope` a second."""
    starts, stops = find_runs(np.isnan(values))
    brief = (stops - starts <= LONGEST_BRIDGE_S) & (starts > 0) & (stops < len(values))
    starts, stops = starts[brief], stops[brief]
    with_sides_s = stops - starts + 2  # The gap, and the reading on either side of it.
    agree = np.abs(values[stops] - values[starts - 1]) <= slope * with_sides_s
    interpolate(values, paint_runs(starts[agree], stops[agree], len(values)))


def _is_held(values: Floats) -> Mask:
    return np.abs(np.diff(values, prepend=np.float32(np.nan))) < SAME_READING


def _is_flat_line(values: Floats) -> bool:
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    return bool(np.isnan(spread) or spread <= ROUNDING)


def _find_stuck(held: Mask, shortest_s: int) -> Mask:
    return widen(keep_long_runs(held, shortest_s), 1)


def _drop(values: Floats, unusable: Mask) -> Floats:
    """Blank what is unusable, and the short islands that are left between gaps."""
    usable = keep_long_runs(np.isfinite(values) & ~unusable, SHORTEST_ISLAND_S)
    return np.where(usable, values, np.float32(np.nan))
