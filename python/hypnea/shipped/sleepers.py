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
from hypnea.shipped.public import PublicNight
from hypnea.simulation.heart import add_events, draw_event_spans
from hypnea.simulation.noise import Rng, log_uniform, wander
from hypnea.tasks import staging
from hypnea.training.material import Examples

EPOCHS_PER_H = 3600 // EPOCH_S
BEAT_BY_BEAT = ("hugcdn", "apneaecg", "slpdb", "ucddbrr", "children")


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
    stages, asleep = np.full(epochs, -1), np.full(epochs, np.nan, dtype=np.float32)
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
    unknown = one_hot(np.full(len(asleep), -1))
    return Sleeper(
        child.name, child.source, as_night(rate, child.age_years), unknown, asleep, in_bed
    )


def show_on_device(rng: Rng, pulse: Floats, averaging_s: float, update_s: int) -> Floats:
    """As an oximeter or a watch shows a pulse: averaged, jittery, held, and mostly rounded."""
    reach = round(averaging_s / 2)
    jitter = log_uniform(rng, 0.1, 2) * rng.standard_normal(len(pulse), dtype=np.float32)
    shown = dsp.moving_mean(pulse + jitter, reach + int(rng.integers(reach + 1)), reach // 2)
    shown = shown[::update_s].repeat(update_s)[: len(pulse)] + 0 * pulse
    return np.round(shown) if rng.random() < 0.75 else shown


def vary(rng: Rng, sleeper: Sleeper, span: slice, recipe: Recipe) -> View:
    """The `span` of epochs with another heart's swings and, mostly, on another device."""
    night, is_child = sleeper.night, sleeper.source == "children"
    assert night.pulse is not None
    beats = sleeper.source in BEAT_BY_BEAT
    raw = beats and rng.random() < 0.45
    # Breaths are a few samples long, and would not survive a change of pace.
    pace = 1 if raw else log_uniform(rng, 0.8, 1.25)
    epochs = int((span.stop - span.start) / pace)
    time = (span.start * EPOCH_S + pace * np.arange(epochs * EPOCH_S)).astype(int)
    log_pulse = np.log(night.pulse)
    fast = log_pulse - dsp.moving_mean(log_pulse, 3, 3)
    trend, middle = dsp.moving_mean(log_pulse, 150, 150), np.nanmedian(log_pulse[time])
    gain = log_uniform(rng, 0.6, 1.2 if is_child else 1.5)
    log_pulse = middle + gain * (
        (trend - middle) * log_uniform(rng, 0.75, 1.3)
        + (log_pulse - fast - trend)
        + fast * log_uniform(rng, 0.6, 1.6)
    )
    # Fever, and apnea itself, raise a sleeper's pulse, so a high one must not prove wakefulness.
    shift = rng.uniform(-0.1, 0.2) if is_child else rng.uniform(-0.1, 0.4)
    drift = rng.uniform(0, 0.025) * wander(rng, len(time), 7200)
    pulse = np.exp(log_pulse[time] + shift + drift, dtype=np.float32)
    origins = time[EPOCH_S // 2 :: EPOCH_S] // EPOCH_S
    if is_child and rng.random() < 0.35:
        spans = draw_event_spans(rng, len(pulse), log_uniform(rng, 5, 60))
        at = origins[spans[:, 0].astype(int) // EPOCH_S]
        in_bed = (at >= sleeper.in_bed.start) & (at < sleeper.in_bed.stop)
        pulse = add_events(rng, pulse, spans[in_bed & (sleeper.asleep[at] != 0)])
    if not raw:
        averaging_s = log_uniform(rng, 2, 14) if beats else log_uniform(rng, 1, 8)
        pulse = show_on_device(rng, pulse, averaging_s, int(rng.choice([1, 1, 1, 2, 4, 5])))
    for _ in range(rng.poisson(1)):
        start = rng.integers(len(pulse))
        pulse[start : start + round(log_uniform(rng, 10, 900))] = np.nan
    age_years = None if rng.random() < 0.3 else night.age_years
    spo2 = None if night.spo2 is None else night.spo2[time]
    return see(sleeper.name, as_night(pulse, age_years, spo2), origins, recipe)


def see(name: str, night: Night, epochs: Integers, recipe: Recipe) -> View:
    tracks = staging.prepare(night, recipe.settings)
    return View(name, {key: x.astype(np.float16) for key, x in tracks.items()}, epochs)


def draw_span(rng: Rng, sleeper: Sleeper, *, by_day: bool = False) -> slice:
    """Most recordings begin near bedtime. Some begin hours before it, or in mid-sleep."""
    start, stop, epochs = sleeper.in_bed.start, sleeper.in_bed.stop, len(sleeper.asleep)
    if by_day:
        first, last = (
            (0, start) if rng.random() < start / (start + epochs - stop) else (stop, epochs)
        )
        length = min(last - first, round(rng.uniform(2, 8) * EPOCHS_PER_H))
        start = int(rng.integers(first, last - length + 1))
        return slice(start, start + length) if length > EPOCHS_PER_H else slice(0, epochs)
    if sleeper.source == "children":
        before_h, after_h = (12, 12) if rng.random() < 0.2 else (1.2, 0.5)
        start = max(0, start - round(rng.uniform(0, before_h) * EPOCHS_PER_H))
        stop = min(epochs, stop + round(rng.uniform(0, after_h) * EPOCHS_PER_H))
    length = stop - start
    start += int(rng.integers(length // 3)) * (rng.random() < 0.15)
    stop -= int(rng.integers(length // 3)) * (rng.random() < 0.15)
    return slice(start, stop)


@dataclass(frozen=True, eq=False)
class ViewSampler:
    """Cuts windows from views, and labels them from their sleepers as those then stand."""

    views: Sequence[View]
    sleepers: Mapping[str, Sleeper]
    window_s: int

    def __call__(self, rng: Rng, count: int) -> Examples:
        length = self.window_s // EPOCH_S
        chances = np.array([min(len(view.epochs), 2 * length) for view in self.views])
        windows = [
            self._cut(rng, self.views[index], length)
            for index in rng.choice(len(self.views), count, p=chances / chances.sum())
        ]
        inputs = {
            name: np.array([w[name] for w in windows], dtype=np.float32) for name in windows[0]
        }
        return inputs, {name: inputs.pop(name) for name in ("shares", "asleep", "guessed")}

    def _cut(self, rng: Rng, view: View, length: int) -> dict[str, Floats]:
        sleeper, epochs = self.sleepers[view.name], len(view.epochs)
        # Windows hang over the ends, as in scoring, and so that the ends are seen as often.
        earliest, latest = sorted((-length / 3, epochs - 2 * length / 3))
        start = round(rng.uniform(earliest, latest))
        live = view.tracks["pulse"][1].reshape(epochs, -1).min(axis=1)
        asleep = sleeper.asleep[view.epochs]
        rows = {
            **view.tracks,
            "shares": sleeper.shares[:, view.epochs] * live,
            "asleep": np.nan_to_num(asleep)[None],
            "guessed": np.isfinite(asleep)[None] * live,
        }
        window = {}
        for name, values in rows.items():
            per_epoch = values.shape[1] // epochs
            first, last = max(start, 0) * per_epoch, min(start + length, epochs) * per_epoch
            window[name] = np.zeros((len(values), length * per_epoch), dtype=values.dtype)
            window[name][:, first - start * per_epoch : last - start * per_epoch] = values[
                :, first:last
            ]
        return window
