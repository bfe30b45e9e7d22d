"""What `ecg_ahi` learns from: real adults' beats, and real children's with and without events.

No public source has a real ECG waveform beside scored apnea. So the network reads the beat rate
alone, no waveform is made, and each window is varied afresh.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Mask, paint_spans
from hypnea.bundling.recipe import Recipe
from hypnea.cleaning import clean
from hypnea.cleaning.beats import MAX_REPAIR_S
from hypnea.cohorts.labels import DENSITY_MARGIN_S, LABELS, label_night
from hypnea.night import ADULT_YEARS, Night
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS
from hypnea.shipped.children import Child, clean_beats, find_children
from hypnea.shipped.draws import pick, pick_by_chance
from hypnea.shipped.mixture import BackgroundBank, SimulatedEntry
from hypnea.shipped.public import (
    ECG_SOURCES,
    PublicData,
    PublicNight,
    beats_from_pulse,
)
from hypnea.simulation import simulate
from hypnea.simulation.heart import add_events, draw_event_spans, time_beats
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.tasks import ecg_ahi
from hypnea.tasks.familiarity import describe_night
from hypnea.training.material import Examples, Material, Pool

EVIDENCE = (
    "The network learnt from the heartbeats of real adults, and of real healthy children "
    "with and without simulated events. It has never seen a real child with apnea."
)
TAUGHT = ("event", "density", "flag")
# Younger infants pause in their breathing many times an hour, so they are no healthy example.
YOUNGEST_YEARS = 0.5
SIMULATED_HOURS = 2
# What a window of a child's holds: any time of day, rest as it was recorded, rest with events put
# into it, or rest with a simulated night's events and SpO2.
CHILD_WINDOW_CHANCES = {"any time": 0.04, "healthy": 0.38, "events": 0.36, "simulated": 0.22}
INFANT_WEIGHT, CHILD_WEIGHT = 1, 3  # How often each is drawn, under and over one year of age.
NO_SPANS: Floats = np.zeros((0, 2))


@dataclass(frozen=True, eq=False)
class LabelledBeats:
    """`labels` holds the rows of TAUGHT. `spans` are the events' onsets and ends, if timed."""

    night: Night
    labels: Floats
    flag_s: int = EPOCH_S
    spans: Floats | None = None

    @property
    def rate(self) -> Floats:
        assert self.night.beat_rate is not None
        return self.night.beat_rate


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    options = recipe.public or {}
    shares, window_s = options["shares"], recipe.settings["window_s"]

    def pool(name: str, entries: Sequence, seen: Sequence[LabelledBeats], make: Callable) -> Pool:
        descriptions = [describe_night(stretch.night) for stretch in seen]
        draw = partial(_draw, recipe, make)
        return Pool(entries, shares[name], draw=draw, descriptions=descriptions)

    pools = []
    training = [night for night in data.nights() if night.split == "train"]
    for source in ECG_SOURCES:
        entries = [night for night in training if night.source == source]
        if entries and shares.get(source):
            adults = [load_adult_beats(entry) for entry in entries]
            chances = _weigh_subjects_equally(entries)
            make = partial(_vary_adult, adults, chances, window_s, options["blunting"])
            pools.append(pool(source, entries, adults, make))

    bank = BackgroundBank(data)
    simulated_entries = [
        SimulatedEntry(recipe.model, "train", index, SIMULATED_HOURS, bank)
        for index in range(options["simulated_nights"])
    ]
    simulated = [_simulate(entry, bank) for entry in simulated_entries]
    make = partial(_cut_simulated, simulated, window_s)
    pools.append(pool("simulated", simulated_entries, simulated, make))

    children = [
        child
        for child in find_children(data)
        if child.split == "train" and child.age_years >= YOUNGEST_YEARS
    ]
    if children and shares["children"]:
        days = [(child, child.beat_rate()) for child in children]
        simulated_children = [stretch for stretch in simulated if not stretch.night.is_adult]
        rests = [
            _label(_as_night(day[child.rest], child.age_years), NO_SPANS) for child, day in days
        ]
        make = partial(_vary_child, days, simulated_children, window_s)
        pools.append(pool("children", children, rests, make))

    held_out = [
        night for night in data.nights(with_ecg=True) if night.with_ecg and night.split == "val"
    ]
    return Material(pools, held_out, EVIDENCE)


def _weigh_subjects_equally(entries: Sequence[PublicNight]) -> Floats:
    """The chance of each night. Some people gave four nights, and should not count four times."""
    nights_of = Counter(entry.subject for entry in entries)
    weights = np.array([1 / nights_of[entry.subject] for entry in entries])
    return weights / weights.sum()


def adult_beats_s(entry: PublicNight) -> Floats:
    """hugcdn gives a beat-by-beat rate at 1 Hz in place of the beats themselves."""
    arrays = entry.arrays()
    if "beats" in arrays:
        return arrays["beats"]
    return beats_from_pulse(np.random.default_rng(0), arrays["pulse"])


def load_adult_beats(entry: PublicNight) -> LabelledBeats:
    scored = entry.load()
    signals = {
        role: signal
        for role, signal in scored.recording.signals.items()
        if role in ("spo2", "pulse")
    }
    cleaned = clean(replace(scored.recording, signals=signals), scored.age_years)
    rate = clean_beats(adult_beats_s(entry), cleaned.duration_s)
    night = _as_night(rate, scored.age_years, cleaned.spo2)
    labels = label_night(scored, replace(night, spo2=None), ecg_ahi.usable(night))
    return LabelledBeats(night, labels[[LABELS.index(name) for name in TAUGHT]], scored.flag_s)


def _as_night(rate: Floats, age_years: float | None, spo2: Floats | None = None) -> Night:
    rate = rate.astype(np.float32)
    return Night(len(rate), age_years, spo2, rate, {}, None, rate, {})


def _label(night: Night, spans: Floats) -> LabelledBeats:
    """The rows that `label_night` gives for timed events, quickly enough to do for each window."""
    labels = np.zeros((len(TAUGHT), night.duration_s), dtype=np.float32)
    event, density, flag = labels
    for start, stop in spans.round().astype(int):
        event[start:stop] = 1
        first_epoch, stop_epoch = start // EPOCH_S, math.ceil(stop / EPOCH_S)
        flag[first_epoch * EPOCH_S : stop_epoch * EPOCH_S] = 1
        around = density[max(0, start - DENSITY_MARGIN_S) : stop + DENSITY_MARGIN_S]
        around += 1 / len(around)
    labels[:, ~ecg_ahi.usable(night)] = np.nan
    return LabelledBeats(night, labels, spans=spans)


def _simulate(entry: SimulatedEntry, bank: BackgroundBank) -> LabelledBeats:
    rng = np.random.default_rng([entry.seed, *b"beats"])
    made = simulate(
        entry.seed,
        age_years=rng.uniform(ADULT_YEARS, 75) if rng.random() < 0.15 else None,
        ahi=log_uniform(rng, 4, 50) if rng.random() < 0.6 else None,
        hours=entry.hours,
        traits={"pulse_averaging_s": 1, "update_s": 1, "faults_per_h": 0},
        background=bank.draw(rng, 0.4, from_start=False, with_ecg=False),
    )
    cleaned = clean(made.recording, made.age_years)
    traits = made.traits
    heart_rate = dsp.moving_mean(made.recording.signals["pulse"].values, 1, 1)
    beats_s = time_beats(rng, heart_rate, traits.breaths_per_min, 0.05 * traits.heart_variability)
    night = _as_night(clean_beats(beats_s, cleaned.duration_s), made.age_years, cleaned.spo2)
    spans = [(event.onset, event.end) for event in made.events if event.kind in RESPIRATORY_KINDS]
    return _label(night, np.reshape(spans, (-1, 2)))


def _draw(recipe: Recipe, make: Callable[[Rng], LabelledBeats], rng: Rng, count: int) -> Examples:
    lossy_share = (recipe.public or {}).get("lossy_share", 0)
    stretches = [make(rng) for _ in range(count)]
    stretches = [_lose_beats(rng, one) if rng.random() < lossy_share else one for one in stretches]
    tracks = [ecg_ahi.prepare(stretch.night, recipe.settings) for stretch in stretches]
    inputs = {name: np.array([track[name] for track in tracks]) for name in tracks[0]}
    rows = np.array([stretch.labels for stretch in stretches]).swapaxes(0, 1)
    return inputs, dict(zip((*TAUGHT, "span"), rows, strict=True))


def _lose_beats(rng: Rng, stretch: LabelledBeats) -> LabelledBeats:
    """Lose packets, as cleaning leaves them: a brief loss is bridged, and a longer one is a gap."""
    rate, labels = stretch.rate.copy(), stretch.labels.copy()

    def draw_losses(shortest_s: float, longest_s: float) -> Mask:
        length_s = log_uniform(rng, shortest_s, longest_s)
        count = rng.poisson(log_uniform(rng, 0.01, 0.2) * len(rate) / length_s)
        starts = rng.uniform(0, len(rate), count)
        stops = starts + length_s * rng.uniform(0.7, 1.3, count)
        return paint_spans(zip(starts, stops, strict=True), len(rate))

    bridged = draw_losses(1, MAX_REPAIR_S - 2)
    is_known = np.isfinite(rate)
    kept = np.flatnonzero(is_known & ~bridged)
    if len(kept):
        rate[is_known] = np.interp(np.flatnonzero(is_known), kept, rate[kept])
    if rng.random() < 0.75:
        gaps = draw_losses(MAX_REPAIR_S, 30)
        rate[gaps] = np.nan
        labels[: len(TAUGHT), gaps] = np.nan
    night = _as_night(rate, stretch.night.age_years, stretch.night.spo2)
    return replace(stretch, night=night, labels=labels)


def _cut(stretch: LabelledBeats, time_s: Floats) -> LabelledBeats:
    """The stretch at these times. Its labels gain a last row, which numbers the flagged spans."""
    night = stretch.night
    index = time_s.astype(int)
    part = (time_s - index).astype(np.float32)
    rate = stretch.rate[index] * (1 - part) + stretch.rate.take(index + 1, mode="clip") * part
    spans = index // stretch.flag_s
    labels = np.vstack([stretch.labels[:, index], spans - spans[0]], dtype=np.float32)
    labels[TAUGHT.index("density")] *= time_s[1] - time_s[0]
    spo2 = None if night.spo2 is None else night.spo2[index]
    return LabelledBeats(_as_night(rate, night.age_years, spo2), labels)


def _draw_times_s(rng: Rng, seconds: int, window_s: int, pace: float = 1) -> Floats:
    return int(rng.integers(seconds - int(pace * window_s))) + pace * np.arange(window_s)


def _change_heart(rng: Rng, rate: Floats, gain: float) -> Floats:
    """Scale the swings, and the breaths' part of them on its own; add a detector's jitter."""
    log_rate = np.log(rate)
    smooth = dsp.moving_mean(log_rate, 3, 3)
    trend = dsp.moving_mean(log_rate, 300, 300)
    breaths = (log_rate - smooth) * log_uniform(rng, 0.6, 1.5)
    jitter = log_uniform(rng, 0.001, 0.012) * rng.standard_normal(len(rate), dtype=np.float32)
    return np.exp(trend + gain * (smooth - trend + breaths) + jitter)


def _vary_adult(
    adults: Sequence[LabelledBeats], chances: Floats, window_s: int, blunting: float, rng: Rng
) -> LabelledBeats:
    """A window at another pace, whose swings may shrink to as little as `blunting`."""
    adult = adults[rng.choice(len(adults), p=chances)]
    pace = log_uniform(rng, 0.8, 1.5) if rng.random() < 0.6 else 1
    cut = _cut(adult, _draw_times_s(rng, adult.night.duration_s, window_s, pace))
    is_blunted = rng.random() < 0.4
    gain = log_uniform(rng, blunting, 1) if is_blunted else log_uniform(rng, 0.8, 1.4)
    rate = _change_heart(rng, cut.rate, gain)
    if rng.random() < 0.1:
        # An unknown age is read as a child's. A child's dips count for more, so SpO2 is left out.
        return replace(cut, night=_as_night(rate, None))
    return replace(cut, night=_as_night(rate, cut.night.age_years, cut.night.spo2))


def _cut_simulated(nights: Sequence[LabelledBeats], window_s: int, rng: Rng) -> LabelledBeats:
    night = pick(rng, nights)
    return _cut(night, _draw_times_s(rng, night.night.duration_s, window_s))


def _vary_child(
    days: Sequence[tuple[Child, Floats]],
    simulated: Sequence[LabelledBeats],
    window_s: int,
    rng: Rng,
) -> LabelledBeats:
    """Healthy, or with events of its own, or with a simulated night's events and SpO2."""
    weights = np.array(
        [INFANT_WEIGHT if child.age_years < 1 else CHILD_WEIGHT for child, _ in days]
    )
    child, day = days[rng.choice(len(days), p=weights / weights.sum())]
    kind = pick_by_chance(rng, CHILD_WINDOW_CHANCES)
    whole = day if kind == "any time" else day[child.rest]
    start = rng.integers(len(whole) - window_s)
    rate = _change_heart(rng, whole[start : start + window_s], log_uniform(rng, 0.7, 1.25))
    spans, spo2 = NO_SPANS, None
    if kind == "events":
        spans = draw_event_spans(rng, window_s, log_uniform(rng, 4, 50))
    elif kind == "simulated":
        spans, spo2 = _cut_events_and_spo2(rng, pick(rng, simulated), window_s)
    night = _as_night(add_events(rng, rate, spans), child.age_years, spo2)
    epoch_numbers = np.arange(window_s) // EPOCH_S
    labels = np.vstack([_label(night, spans).labels, epoch_numbers], dtype=np.float32)
    return LabelledBeats(night, labels)


def _cut_events_and_spo2(rng: Rng, stretch: LabelledBeats, window_s: int) -> tuple[Floats, Floats]:
    """The spans of the events that lie wholly in a random window, and that window's SpO2."""
    assert stretch.spans is not None and stretch.night.spo2 is not None
    start = rng.integers(stretch.night.duration_s - window_s)
    spans = stretch.spans - start
    onsets, ends = spans.T
    return spans[(onsets >= 0) & (ends < window_s)], stretch.night.spo2[start : start + window_s]
