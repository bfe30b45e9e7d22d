"""Real pulses for `staging`, and the same as other devices and other hearts would show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats, Integers
from hypnea.bundling.recipe import Recipe
from hypnea.cleaning import clean
from hypnea.night import Night
from hypnea.result_parts import EPOCH_S, STAGE_NAMES
from hypnea.shipped.children import Child, clean_beats, guess_sleep
from hypnea.shipped.draws import sometimes
from hypnea.shipped.public import PublicNight
from hypnea.simulation.heart import add_events, draw_event_spans
from hypnea.simulation.noise import Rng, log_uniform, wander
from hypnea.tasks import staging
from hypnea.training.material import Arrays, Examples

EPOCHS_PER_H = 3600 // EPOCH_S
BEAT_BY_BEAT = ("hugcdn", "apneaecg", "slpdb", "ucddbrr", "children")
UNSCORED = -1
VALIDITY_ROW = 1  # Of the features that `staging.prepare` gives for the pulse.
LABEL_NAMES = ("shares", "asleep", "guessed")


@dataclass(frozen=True, eq=False)
class Sleeper:
    """`shares` is [stages, epochs], 0 where unknown. `asleep` is 1, 0 or NaN for each epoch."""

    name: str
    source: str
    night: Night
    shares: Floats
    asleep: Floats
    in_bed: slice


@dataclass(frozen=True, eq=False)
class View:
    """A network's inputs, and for each of their epochs the sleeper's epoch that it shows."""

    name: str
    tracks: Mapping[str, Floats]
    epochs: Integers


def as_night(pulse: Floats, age_years: float | None, spo2: Floats | None = None) -> Night:
    return Night(len(pulse), age_years, spo2, pulse.astype(np.float32), {}, None, None, {})


def one_hot(stages: Integers) -> Floats:
    return (stages == np.arange(len(STAGE_NAMES))[:, None]).astype(np.float32)


def load_adult(entry: PublicNight) -> Sleeper:
    """Where no stages were scored, a span with an apnea in it is known to be sleep."""
    scored, arrays = entry.load(), entry.arrays()
    night = clean(scored.recording, scored.age_years)
    pulse = clean_beats(arrays["beats"], night.duration_s) if "beats" in arrays else night.pulse
    assert pulse is not None
    epochs = night.duration_s // EPOCH_S
    stages = np.full(epochs, UNSCORED)
    asleep = np.full(epochs, np.nan, dtype=np.float32)
    if scored.stages is not None:
        stages[: len(scored.stages)] = scored.stages[:epochs]
    elif scored.flags is not None:
        asleep[np.flatnonzero(scored.flags.repeat(scored.flag_s // EPOCH_S)[:epochs])] = 1
    night = as_night(pulse, entry.age_years, night.spo2)
    return Sleeper(entry.name, entry.source, night, one_hot(stages), asleep, slice(0, epochs))


def load_child(child: Child) -> Sleeper:
    rate = child.beat_rate()
    rate = rate[: len(rate) // EPOCH_S * EPOCH_S]
    asleep, in_bed = guess_sleep(rate, child.rest)
    unknown = one_hot(np.full(len(asleep), UNSCORED))
    return Sleeper(
        child.name, child.source, as_night(rate, child.age_years), unknown, asleep, in_bed
    )


def show_on_device(rng: Rng, pulse: Floats, averaging_s: float, update_s: int) -> Floats:
    """As an oximeter or a watch shows a pulse: averaged, jittery, held, and mostly rounded."""
    reach = round(averaging_s / 2)
    jitter = log_uniform(rng, 0.1, 2) * rng.standard_normal(len(pulse), dtype=np.float32)
    shown = dsp.moving_mean(pulse + jitter, reach + int(rng.integers(reach + 1)), reach // 2)
    shown = shown[::update_s].repeat(update_s)[: len(pulse)]
    shown[np.isnan(pulse)] = np.nan
    return np.round(shown) if rng.random() < 0.75 else shown


def vary(rng: Rng, sleeper: Sleeper, span: slice, recipe: Recipe) -> View:
    """The `span` of epochs with another heart's swings and, mostly, on another device."""
    night = sleeper.night
    has_beats = sleeper.source in BEAT_BY_BEAT
    keeps_beats = has_beats and rng.random() < 0.45
    # Breaths are a few samples long, and would not survive a change of pace.
    pace = 1 if keeps_beats else log_uniform(rng, 0.8, 1.25)
    epoch_count = int((span.stop - span.start) / pace)
    seconds = (span.start * EPOCH_S + pace * np.arange(epoch_count * EPOCH_S)).astype(int)
    epochs = seconds[EPOCH_S // 2 :: EPOCH_S] // EPOCH_S
    pulse = _change_heart(rng, sleeper, seconds)
    if sleeper.source == "children" and rng.random() < 0.35:
        pulse = _add_events_in_sleep(rng, sleeper, pulse, epochs)
    if not keeps_beats:
        averaging_s = log_uniform(rng, 2, 14) if has_beats else log_uniform(rng, 1, 8)
        update_s = int(rng.choice([1, 1, 1, 2, 4, 5]))
        pulse = show_on_device(rng, pulse, averaging_s, update_s)
    for _ in range(rng.poisson(1)):
        gap_start = rng.integers(len(pulse))
        pulse[gap_start : gap_start + round(log_uniform(rng, 10, 900))] = np.nan
    age_years = None if rng.random() < 0.3 else night.age_years
    spo2 = None if night.spo2 is None else night.spo2[seconds]
    return see(sleeper.name, as_night(pulse, age_years, spo2), epochs, recipe)


def _change_heart(rng: Rng, sleeper: Sleeper, seconds: Integers) -> Floats:
    """The pulse at these seconds, at another level, with its slow and fast swings scaled apart."""
    assert sleeper.night.pulse is not None
    is_child = sleeper.source == "children"
    log_pulse = np.log(sleeper.night.pulse)
    fast = log_pulse - dsp.moving_mean(log_pulse, 3, 3)
    trend = dsp.moving_mean(log_pulse, 150, 150)
    level = np.nanmedian(log_pulse[seconds])
    gain = log_uniform(rng, 0.6, 1.2 if is_child else 1.5)
    log_pulse = level + gain * (
        (trend - level) * log_uniform(rng, 0.75, 1.3)
        + (log_pulse - fast - trend)
        + fast * log_uniform(rng, 0.6, 1.6)
    )
    # Fever, and apnea itself, raise a sleeper's pulse, so a high one must not prove wakefulness.
    shift = rng.uniform(-0.1, 0.2 if is_child else 0.4)
    drift = rng.uniform(0, 0.025) * wander(rng, len(seconds), 7200)
    return np.exp(log_pulse[seconds] + shift + drift, dtype=np.float32)


def _add_events_in_sleep(rng: Rng, sleeper: Sleeper, pulse: Floats, epochs: Integers) -> Floats:
    """`epochs` holds the sleeper's epoch for each epoch of `pulse`."""
    spans = draw_event_spans(rng, len(pulse), log_uniform(rng, 5, 60))
    onset_epochs = epochs[spans[:, 0].astype(int) // EPOCH_S]
    is_in_bed = (onset_epochs >= sleeper.in_bed.start) & (onset_epochs < sleeper.in_bed.stop)
    may_be_asleep = sleeper.asleep[onset_epochs] != 0
    return add_events(rng, pulse, spans[is_in_bed & may_be_asleep])


def see(name: str, night: Night, epochs: Integers, recipe: Recipe) -> View:
    tracks = staging.prepare(night, recipe.settings)
    return View(name, {key: x.astype(np.float16) for key, x in tracks.items()}, epochs)


def draw_night_span(rng: Rng, sleeper: Sleeper) -> slice:
    """Most recordings begin near bedtime. Some begin hours before it, or in mid-sleep."""
    start, stop = sleeper.in_bed.start, sleeper.in_bed.stop
    if sleeper.source == "children":
        before_h, after_h = (12, 12) if rng.random() < 0.2 else (1.2, 0.5)
        start = max(0, start - round(rng.uniform(0, before_h) * EPOCHS_PER_H))
        stop = min(len(sleeper.asleep), stop + round(rng.uniform(0, after_h) * EPOCHS_PER_H))
    third = (stop - start) // 3
    start += int(sometimes(rng, int(rng.integers(third)), chance=0.15))
    stop -= int(sometimes(rng, int(rng.integers(third)), chance=0.15))
    return slice(start, stop)


def draw_day_span(rng: Rng, sleeper: Sleeper) -> slice:
    """Some hours before or after the time in bed; or everything, if an hour or less is there."""
    epochs = len(sleeper.asleep)
    before_bed, after_bed = sleeper.in_bed.start, epochs - sleeper.in_bed.stop
    if rng.random() < before_bed / (before_bed + after_bed):
        first, last = 0, sleeper.in_bed.start
    else:
        first, last = sleeper.in_bed.stop, epochs
    length = min(last - first, round(rng.uniform(2, 8) * EPOCHS_PER_H))
    start = int(rng.integers(first, last - length + 1))
    return slice(start, start + length) if length > EPOCHS_PER_H else slice(0, epochs)


@dataclass(frozen=True, eq=False)
class ViewSampler:
    """Cuts windows from views, and labels them from their sleepers as those then stand."""

    views: Sequence[View]
    sleepers: Mapping[str, Sleeper]
    window_s: int

    def __call__(self, rng: Rng, count: int) -> Examples:
        length = self.window_s // EPOCH_S
        weights = np.array([min(len(view.epochs), 2 * length) for view in self.views])
        picked = rng.choice(len(self.views), count, p=weights / weights.sum())
        windows = [self._cut(rng, self.views[int(index)], length) for index in picked]
        inputs: Arrays = {
            name: np.array([window[name] for window in windows], dtype=np.float32)
            for name in windows[0]
        }
        labels = {name: inputs.pop(name) for name in LABEL_NAMES}
        return inputs, labels

    def _cut(self, rng: Rng, view: View, length: int) -> Arrays:
        """A window of `length` epochs, with zeros beyond the view's ends."""
        sleeper = self.sleepers[view.name]
        epochs = len(view.epochs)
        # Windows hang over the ends, as in scoring, and so that the ends are seen as often.
        earliest, latest = sorted((-length / 3, epochs - 2 * length / 3))
        start = round(rng.uniform(earliest, latest))
        first, last = max(start, 0), min(start + length, epochs)
        validity = view.tracks["pulse"][VALIDITY_ROW].reshape(epochs, -1).min(axis=1)
        asleep = sleeper.asleep[view.epochs]
        rows = {
            **view.tracks,
            "shares": sleeper.shares[:, view.epochs] * validity,
            "asleep": np.nan_to_num(asleep)[None],
            "guessed": np.isfinite(asleep)[None] * validity,
        }
        window = {}
        for name, values in rows.items():
            steps = values.shape[1] // epochs
            inside = values[:, first * steps : last * steps]
            window[name] = np.zeros((len(values), length * steps), dtype=values.dtype)
            window[name][:, (first - start) * steps : (last - start) * steps] = inside
        return window
