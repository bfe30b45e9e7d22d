"""Change a stretch of real oximetry as another sleeper, or another device, would."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from hypnea.arrays import Floats, Mask, count_leading
from hypnea.shipped.draws import pick
from hypnea.shipped.oximetry.traces import (
    DIP_DEPTH,
    DIP_END,
    DIP_ONSET,
    EVENT_SPAN,
    USUAL_LAG_S,
    Trace,
)
from hypnea.simulation.noise import Rng, log_uniform

RUN_LENGTHS = (1, 1, 1, 1, 2, 2, 3, 5)
UPDATES_S = (1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3, 4, 4, 4, 8, 12)
SHALLOWEST_SPLICE = 3.0
LONGEST_GAP_IN_RUN_S = 40  # Between one dip's end and the next one's onset.


@dataclass(eq=False)
class Stretch:
    """SpO2 and pulse at 1 Hz, and rows of (onset, end, weight) for its events."""

    spo2: Floats
    pulse: Floats
    events: Floats
    lag_s: float


def cut_stretch(trace: Trace, start_s: float, seconds: int, pace: float = 1.0) -> Stretch:
    """A `pace` above 1 makes everything briefer. Beyond the night's ends there is no signal."""
    picks = np.rint(start_s + pace * np.arange(seconds)).astype(np.intp)
    outside = (picks < 0) | (picks >= len(trace.spo2))
    spo2, pulse = (
        np.where(outside, np.float32(np.nan), values.take(picks, mode="clip"))
        for values in (trace.spo2, trace.pulse)
    )
    events = (trace.events - [start_s, start_s, 0]) / [pace, pace, 1]
    onsets, ends, _ = events.T
    inside = (ends > 0) & (onsets < seconds)
    return Stretch(spo2, pulse, events[inside], trace.lag_s / pace)


def splice_events(rng: Rng, host: Stretch, donors: Sequence[Trace], runs: int, pace: float) -> None:
    """Set runs of real events, each with its pulse, into the places that are free."""
    seconds = len(host.spo2)
    taken = _find_taken(host)
    lead_s = round(host.lag_s) + 10  # The events come this long before their dips, at most.
    for _ in range(runs):
        donor = pick(rng, donors)
        clips = _draw_run(rng, donor)
        start_s = clips[0, DIP_ONSET] - 2
        stop_s = clips[-1, DIP_END] + 4
        length_s = round((stop_s - start_s) / pace)
        shallowest = np.float64(clips[:, DIP_DEPTH].min())
        if not 4 < length_s < seconds // 2 or shallowest < SHALLOWEST_SPLICE:
            continue
        at_s = int(rng.integers(lead_s, seconds - length_s))
        place = slice(at_s - lead_s, at_s + length_s)
        dips = cut_stretch(donor, start_s, length_s, pace).spo2
        if taken[place].any() or np.isnan(dips).any():
            continue
        taken[place] = True
        gain: float = max(log_uniform(rng, 0.5, 1.3), SHALLOWEST_SPLICE / shallowest)
        _overwrite(host.spo2[at_s : at_s + length_s], gain * dips)
        # The donor's events and pulse move to where the host's oximeter would have them.
        origin_s = start_s + pace * host.lag_s - donor.lag_s
        pulse = cut_stretch(donor, origin_s - pace * lead_s, lead_s + length_s, pace).pulse
        _overwrite_pulse(host.pulse[place], pulse)
        spans = (clips[:, EVENT_SPAN] - origin_s) / pace + at_s
        host.events = np.vstack([host.events, np.column_stack([spans, np.ones(len(spans))])])


def _find_taken(host: Stretch) -> Mask:
    """The seconds that are missing, or hold an event or its dip."""
    taken = np.isnan(host.spo2)
    for onset, end, _ in host.events.tolist():
        taken[max(0, int(onset)) : int(end + host.lag_s) + 15] = True
    return taken


def _draw_run(rng: Rng, donor: Trace) -> Floats:
    """The clips of a few events that follow closely on one another."""
    first = rng.integers(len(donor.clips))
    clips = donor.clips[first : first + pick(rng, RUN_LENGTHS)]
    gaps_s = clips[1:, DIP_ONSET] - clips[:-1, DIP_END]
    return clips[: 1 + count_leading(gaps_s <= LONGEST_GAP_IN_RUN_S)]


def change_depth(stretch: Stretch, factor: float) -> None:
    top = np.fmax.reduce(stretch.spo2)
    stretch.spo2 = top + factor * (stretch.spo2 - top)


def change_device(rng: Rng, stretch: Stretch) -> None:
    """Another averaging time, delay, noise, update rate and rounding, and a few dropouts."""
    seconds = len(stretch.spo2)
    # A finger's oximeter shows a dip well after the event.
    delay_s = round(max(0.0, USUAL_LAG_S * rng.uniform(0.4, 1.2) - stretch.lag_s))
    stretch.lag_s += delay_s
    update_s = pick(rng, UPDATES_S)
    last_update_s = np.arange(seconds) // update_s * update_s

    spo2 = _smooth(stretch.spo2, log_uniform(rng, 2, 14))[np.maximum(last_update_s - delay_s, 0)]
    noise = _smooth(rng.standard_normal(seconds), log_uniform(rng, 3, 20))[last_update_s]
    spo2 = spo2 + noise / noise.std() * log_uniform(rng, 0.05, 0.45) + rng.random()
    stretch.spo2 = np.round(spo2) if rng.random() < 0.85 else spo2

    pulse = _smooth(stretch.pulse, log_uniform(rng, 2, 12))[last_update_s]
    level = np.fmax.reduce(pulse[:: seconds // 4])
    stretch.pulse = np.round(level * (pulse / level) ** log_uniform(rng, 0.6, 1.8))

    for _ in range(rng.poisson(0.7)):
        _drop_out(rng, stretch)


def _drop_out(rng: Rng, stretch: Stretch) -> None:
    start = int(rng.integers(1, len(stretch.spo2) - 30))
    if rng.random() < 0.3:
        lost = slice(start, start + round(log_uniform(rng, 20, 200)))
        stretch.spo2[lost] = np.nan
        stretch.pulse[lost] = np.nan
    else:  # Cleaning draws a line across a brief one.
        bridged = stretch.spo2[start : start + int(rng.integers(4, 14))]
        bridged[:] = np.linspace(bridged[0], bridged[-1], len(bridged))


def _overwrite_pulse(target: Floats, pulse: Floats) -> None:
    """As `_overwrite`, in ratios. Nothing is done if either has a gap."""
    if np.isfinite(pulse + target).all():
        log_rate = np.log(target)
        _overwrite(log_rate, np.log(pulse))
        target[:] = np.exp(log_rate)


def _overwrite(target: Floats, values: Floats) -> None:
    """Overwrite `target`, tilting `values` so that both ends meet it."""
    first, last = target[0] - values[0], target[-1] - values[-1]
    target[:] = values + first + (last - first) * np.arange(len(values)) / (len(values) - 1)


def _smooth(values: Floats, width_s: float) -> Floats:
    known = np.isfinite(values)
    total, weight = uniform_filter1d(np.array([np.where(known, values, 0), known]), round(width_s))
    return np.where(known, total / np.maximum(weight, 1e-6), np.nan)
