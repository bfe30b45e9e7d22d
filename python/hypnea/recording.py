"""A night's signals, as they were recorded."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hypnea.arrays import Floats, Mask, is_number, median
from hypnea.dsp.heartbeats import INTERVALS_HZ, hold_intervals, round_times, to_beat_times
from hypnea.dsp.nights import LONGEST_NIGHT_MIN, count_daytime, find_nights, holds_daytime
from hypnea.errors import InputError
from hypnea.messages import Message, as_message
from hypnea.units import OWN_UNITS, SECONDS_PER_UNIT, check_units, find_factor

FLOW_ROLES = ("airflow", "nasal_pressure")
BELT_ROLES = ("thorax", "abdomen")
BREATHING_ROLES = (*FLOW_ROLES, *BELT_ROLES)
ROLES = ("spo2", "pulse", *BREATHING_ROLES, "ecg")  # What the networks read.
SIDE_ROLES = ("co2", "position", "snore")  # No event or stage comes from these.
ALL_ROLES = (*ROLES, "beats", "pleth", *SIDE_ROLES)
LONGEST_HOURS = 168
HIGHEST_RATE_HZ = 20_000

# Outside these lie the codes for probe-off: -1, 0, 127, 255, 511 and 65535. A pulse channel that
# ends at 250 shows its codes as 250.
READING_RANGES = {"spo2": (10.0, 102.5), "pulse": (10.0, 249.5)}
HAIR = 0.02
SURVEY_SAMPLES = 20_000
BLOCK_SAMPLES = 1 << 16
# Children with cyanotic heart disease live at 70 to 85%. Nobody spends half a night under this.
LOWEST_MEDIAN_SPO2, FEWEST_READINGS = 50, 100
# The warnings whose totals or advice are for a whole recording, and not for one night of it.
ABOUT_THE_WHOLE = ("gaps", "gaps_between_files", "days_skipped", "includes_daytime")


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel: float32 `values` at `rate` hertz, NaN where there is no signal.

    `names` pairs each of a position sensor's codes with what it means, where that is known.
    `unit` is that of the values, if it was stated and the role has one.
    """

    values: Floats
    rate: float
    label: str = ""
    names: tuple[tuple[float, str], ...] = ()
    unit: str = ""

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return len(self.values) / self.rate


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals by role, all starting at the same moment.

    `time_of_day` stands in for `start` where a file has a clock but no certain date.
    `days_skipped` holds (second, days) for each long gap that was shortened by whole days.
    """

    signals: Mapping[str, Signal]
    start: datetime | None = None
    warnings: tuple[Message, ...] = ()
    time_of_day: time | None = None
    days_skipped: tuple[tuple[float, int], ...] = ()

    @property
    def start_time(self) -> time | None:
        """The time of day of the first sample, if it is known."""
        return self.start.time() if self.start else self.time_of_day

    @property
    def duration(self) -> float:
        """Length of the longest signal in seconds."""
        return max(signal.duration for signal in self.signals.values())

    @property
    def whole_seconds(self) -> int:
        """The length of every mask at 1 Hz: the duration rounded up, but not for a float error."""
        return max(1, math.ceil(self.duration - 1e-3))

    def nights(self) -> list["Recording"]:
        """Return one Recording for each night, which shares its samples with this one.

        Nights are split at gaps of 4 h or more. Where the day was recorded too, each night is found
        from the clock, the pulse rate and the dips. A single night is returned as it is.
        """
        minutes = math.ceil(self.duration / 60)
        alive, swings = self._summarise_minutes(minutes)
        clock_min = _find_clock_min(self)
        pulse = self.signals.get("pulse")
        lowest_pulse = _by_minute(pulse, minutes, np.fmin) if pulse else None
        spans = find_nights(alive, lowest_pulse, swings, clock_min)
        is_one_night = spans == [(0, minutes, None)]
        if not spans or is_one_night or not holds_daytime(minutes, clock_min):
            return [self]

        notes = [
            note for note in map(as_message, self.warnings) if note.code not in ABOUT_THE_WHOLE
        ]
        within_nights = sum(alive[first:stop].sum() for first, stop, _ in spans)
        if left_out := int(alive.sum() - within_nights):
            text = f"{left_out} min of the recording lie outside every night, and are left out."
            notes.append(Message("outside_every_night", text, minutes=left_out))
        nights = []
        for first, stop, how_found in spans:
            warnings = (*notes, how_found) if how_found else tuple(notes)
            nights.append(self._cut(60 * first, 60 * stop, warnings))
        return nights

    def _summarise_minutes(self, minutes: int) -> tuple[Mask, Floats]:
        """Return whether any sensor has a signal in each minute, and how far the SpO2 swings."""
        alive = np.zeros(minutes, dtype=bool)
        swings: Floats = np.zeros(minutes)
        for role, signal in self.signals.items():
            if role in SIDE_ROLES:
                continue
            low = _by_minute(signal, minutes, np.fmin)
            high = _by_minute(signal, minutes, np.fmax)
            alive |= np.isfinite(low) if role in READING_RANGES else high > low
            if role == "spo2":
                swings = high - low
        return alive, swings

    def _cut(self, first_s: float, stop_s: float, warnings: tuple[Message, ...]) -> "Recording":
        signals = {}
        for role, signal in self.signals.items():
            values = signal.values[round(first_s * signal.rate) : round(stop_s * signal.rate)]
            known = np.isfinite(values)
            if known.any():
                trailing_gap = known[::-1].argmax()
                signals[role] = replace(signal, values=values[: len(values) - trailing_gap])
        lead_s = min(np.isfinite(one.values).argmax() / one.rate for one in signals.values())
        for role, signal in signals.items():
            signals[role] = replace(
                signal, values=signal.values[int(lead_s * signal.rate + 1e-6) :]
            )
        days = sum(days for at_s, days in self.days_skipped if at_s <= first_s + lead_s)
        later = timedelta(days, float(first_s + lead_s))
        if self.start:
            return Recording(signals, self.start + later, warnings)
        if not self.time_of_day:
            return Recording(signals, None, warnings)
        moment = datetime.combine(date(2000, 1, 1), self.time_of_day) + later
        return Recording(signals, None, warnings, moment.time())

    @classmethod
    def from_arrays(
        cls, *, units: Any = None, **signals: tuple[ArrayLike, float] | ArrayLike
    ) -> "Recording":
        """Copy signals given as `role=(samples, hertz)`. They may differ in rate and length.

        Masked and infinite samples and an oximeter's probe-off codes become NaN. `beats` takes the
        beats' times, or their intervals, and needs no rate.

        units: by role, as in `{"co2": "kPa"}`. SpO2 can be in "%" or a "fraction", CO2 in "mmHg",
            "kPa" or "%", and beats in "s" or "ms". A unit that is not stated is told from the
            numbers, with a warning. Pulse is in beats a minute, and other units do not matter.
        """
        if not signals:
            raise InputError("No signal was given: pass at least one, as in spo2=(values, 1.0).")
        stated = check_units(units, signals)
        copies, notes = {}, []
        for role, given in signals.items():
            unit = stated.get(role, "")
            if role == "beats" and not _is_pair(given):
                copies[role], note = _copy_beats(given, unit)
            else:
                copies[role], note = tidy_signal(
                    role, replace(_copy_signal(role, given), unit=unit)
                )
            if note:
                notes.append(note)
        return cls(copies, warnings=tuple(notes))


def describe_daytime(recording: Recording) -> Iterator[Message]:
    """Yield a warning if the recording is more than a night, by its length or by its clock."""
    minutes, clock_min = math.ceil(recording.duration / 60), _find_clock_min(recording)
    if holds_daytime(minutes, clock_min):
        daytime_h = count_daytime(minutes, clock_min) / 60
        what = f"{daytime_h:.1f} h of it between 08:00 and 20:00"
        if clock_min is None:
            what = f"and a night lasts {LONGEST_NIGHT_MIN // 60} h at most"
        yield Message(
            "includes_daytime",
            f"The recording spans {minutes / 60:.1f} h, {what}. Time awake can lower the AHI. "
            "To score only the night, give the lights, as in --sleep 21:00-07:00 or sleep=, "
            "or use --each-night or recording.nights().",
            hours=minutes / 60,
            daytime_hours=None if clock_min is None else daytime_h,
        )


def _find_clock_min(recording: Recording) -> int | None:
    """A short recording that starts on the stroke of midnight has had its clock removed."""
    clock = recording.start_time
    if clock is None or (clock == time() and recording.duration <= 60 * LONGEST_NIGHT_MIN):
        return None
    return 60 * clock.hour + clock.minute


def check_role(role: object) -> None:
    if role not in ALL_ROLES:
        raise InputError(f"{role!r} is not a role: use one of {', '.join(ALL_ROLES)}.")


def check_duration(seconds: float, what: str = "The recording") -> None:
    if not seconds <= 3600 * LONGEST_HOURS + 1e-3:
        raise InputError(
            f"{what} spans {seconds / 3600:.6g} h, over the limit of {LONGEST_HOURS} h: "
            "check its clock and rate, or split it into nights.",
            code="over_limit",
        )


def check_rate(rate_hz: float, what: str) -> None:
    if rate_hz > HIGHEST_RATE_HZ:
        raise InputError(
            f"{what} is sampled at {rate_hz:.6g} Hz, over the limit of "
            f"{HIGHEST_RATE_HZ // 1000} kHz: export it at a lower rate.",
            code="over_limit",
        )


def tidy_signal(role: str, signal: Signal, step: float = 0.0) -> tuple[Signal, Message | None]:
    """Bring a signal to its role's own unit, in place. Also return a warning of any guess.

    `step` is the smallest difference that its file could store.
    """
    factor = find_factor(role, signal.unit)
    note = None
    if role in READING_RANGES:
        note = tidy_readings(role, signal.values, step, factor)
    elif factor not in (None, 1):
        signal.values[:] *= np.float32(factor)
    return replace(signal, unit="" if factor is None else OWN_UNITS[role]), note


def tidy_readings(
    role: str, values: Floats, step: float = 0.0, stated_scale: float | None = None
) -> Message | None:
    """Bring an oximeter's readings to their usual form, in place.

    Probe-off codes become NaN, SpO2 is put in % and capped at 100, and whole numbers that storage
    in units of `step` left a hair off are restored. Returns a warning of any guess or refusal.
    """
    low, high = READING_RANGES[role]
    ceiling = 100.0 if role == "spo2" else high
    sample = survey(values)
    seems_fraction = role == "spo2" and is_fraction(sample)
    scale = stated_scale or (100 if seems_fraction else 1)
    # A writer that truncates is off by up to one step.
    tolerance = min(max(HAIR, 0.99 * scale * abs(step)), 0.25)
    readings = sample[(sample >= low / scale) & (sample <= high / scale)] * scale
    if seems_fraction and scale == 1:
        values[:] = np.nan
        return _describe_impossible(
            median(sample[sample > 0]), "if it runs from 0 to 1, do not state its unit as %"
        )
    if role == "spo2" and len(readings) >= FEWEST_READINGS:
        usual = median(readings)
        if usual < LOWEST_MEDIAN_SPO2:
            values[:] = np.nan
            return _describe_impossible(usual, "check the channel, its scale and the file's format")
    are_whole = np.sum(np.abs(readings - np.rint(readings)) <= tolerance) >= 0.9 * len(readings)

    # A block stays in the cache through all the passes, and most blocks need few of them.
    for start in range(0, len(values), BLOCK_SAMPLES):
        block = values[start : start + BLOCK_SAMPLES]
        if not (block.min() >= low / scale and block.max() <= ceiling / scale):
            block[(block < low / scale) | (block > high / scale)] = np.nan
            block[block > ceiling / scale] = ceiling / scale
        if scale != 1:
            block *= scale
        if are_whole:
            _snap(block, tolerance)
    if scale == 1 or stated_scale:
        return None
    return Message("spo2_was_fraction", "SpO2 runs from 0 to 1, and was read as 0 to 100%.")


def _describe_impossible(usual: float, remedy: str) -> Message:
    text = (
        f"SpO2 has a median of {usual:.2g}%, which no living sleeper has, so it was not used: "
        f"{remedy}."
    )
    return Message("spo2_impossible", text, median=usual)


def survey(values: Floats) -> Floats:
    """Return samples from all over a signal: enough to judge its unit and its kind."""
    odd_step = (len(values) // SURVEY_SAMPLES) | 1
    return values[::odd_step].copy()


def is_fraction(spo2: Floats) -> bool:
    """Tell SpO2 from 0 to 1 from SpO2 in %, and from a flag that is 0 or 1."""
    fractions = np.sum((spo2 > 0.5) & (spo2 < 0.998))
    return bool(fractions > np.sum((spo2 > 50) & (spo2 < 99.8)))


def _by_minute(signal: Signal, minutes: int, extreme: np.ufunc) -> Floats:
    """Return the least or the greatest sample of each minute, or NaN."""
    starts = np.rint(np.arange(minutes) * 60 * signal.rate).astype(np.int64)
    starts = starts[starts < len(signal.values)]
    found = np.full(minutes, np.nan)
    found[: len(starts)] = extreme.reduceat(signal.values, starts)
    return found


def _snap(values: Floats, tolerance: float) -> None:
    errors = np.rint(values)
    errors -= values
    if not (errors.min() >= -tolerance and errors.max() <= tolerance):
        errors[np.abs(errors) > tolerance] = 0
    values += errors


def _copy_signal(role: str, pair: object) -> Signal:
    check_role(role)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"{role} is a {type(pair).__name__}, not a pair: pass {role}=(samples, hertz)."
        )
    samples, rate = pair
    rate_hz = to_hertz(rate, role, f"pass {role}=(samples, hertz)")
    array = _to_array(role, samples)
    check_duration(len(array) / rate_hz, f"{role}, at {rate_hz:g} Hz,")
    return Signal(_to_floats(role, array, np.float32), rate_hz, role)


def _copy_beats(given: object, unit: str) -> tuple[Signal, Message | None]:
    remedy = 'give seconds, or state their unit, as in units={"beats": "ms"}'
    numbers = _to_floats("beats", given, float)
    times_s, note = to_beat_times(numbers, "The beats", SECONDS_PER_UNIT.get(unit), remedy)
    check_duration(times_s[-1], "beats, in seconds,")
    held = hold_intervals(round_times(times_s))
    return Signal(held, float(INTERVALS_HZ), "beats", unit=OWN_UNITS["beats"]), note


def _is_pair(given: object) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and not np.isscalar(given[0])


def _to_floats(role: str, samples: Any, kind: type) -> Floats:
    array = _to_array(role, samples)
    with np.errstate(over="ignore", invalid="ignore"):
        values: Floats = np.array(array, dtype=kind, order="C")
    values[np.isinf(values)] = np.nan
    if hasattr(array, "mask"):
        values[array.mask] = np.nan
    return values


def to_hertz(rate: object, what: str, remedy: str) -> float:
    if isinstance(rate, np.ndarray | np.generic) and rate.ndim == 0:
        rate = rate.item()
    if not is_number(rate) or not 1e-300 < rate < 1e300:
        shown = rate if np.isscalar(rate) or rate is None else type(rate)
        raise InputError(
            f"The rate of {what} is {shown!r}, not a positive number of hertz: {remedy}."
        )
    check_rate(float(rate), what)
    return float(rate)


def _to_array(role: str, samples: ArrayLike) -> np.ndarray:
    remedy = "pass one row of real numbers, with NaN where there is no signal"
    try:
        array = np.asanyarray(samples)
        if array.dtype == object and array.ndim == 1:  # A list with None for its gaps.
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"The samples of {role} are not all numbers: {remedy}.") from error
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"The samples of {role} have the shape {array.shape}: {remedy}.")
    if array.dtype.kind not in "iuf":
        raise InputError(f"The samples of {role} are of type {array.dtype}: {remedy}.")
    return array
