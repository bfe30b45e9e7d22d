"""Put a sleeper, a timeline and the sensors together into one night."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.errors import InputError
from hypnea.night import ADULT_YEARS
from hypnea.recording import ALL_ROLES, BREATHING_ROLES, ROLES, Recording
from hypnea.result_parts import EPOCH_S, RESPIRATORY_KINDS, Event
from hypnea.simulation import extras
from hypnea.simulation.backgrounds import Background
from hypnea.simulation.breathing import draw_breaths, record_breathing
from hypnea.simulation.ecg import draw_beat_shape, synthesise_ecg
from hypnea.simulation.heart import draw_heart_rate, time_beats
from hypnea.simulation.hypnogram import draw_hypnogram
from hypnea.simulation.noise import Rng
from hypnea.simulation.oximeter import draw_spo2, read_pulse
from hypnea.simulation.timeline import Timeline, draw_timeline
from hypnea.simulation.traits import Traits, draw_ahi, draw_traits, trait_limits

STREAMS = ("sleeper", "timeline", "heart", "breaths", *ROLES)
# By role: the samples and their rate in hertz, or for "beats" their times.
Signals = dict[str, tuple[Floats, float] | Floats]


@dataclass(frozen=True, eq=False)
class SimulatedNight:
    """A recording and its truth. `ahi` is respiratory events per hour of scorable sleep."""

    recording: Recording
    age_years: float
    ahi: float
    stages: Integers
    events: tuple[Event, ...]
    traits: Traits


def simulate(
    seed: int,
    *,
    age_years: float | None = None,
    ahi: float | None = None,
    hours: float = 8.0,
    roles: Iterable[str] = ("spo2", "pulse"),
    traits: Mapping[str, float] | None = None,
    background: Background | None = None,
) -> SimulatedNight:
    """Simulate a night. Age (1 to 17), AHI (as in CHAT) and `Traits` are drawn unless given.

    A seed gives the same night whichever `roles` are recorded.
    """
    roles = tuple(roles)
    traits = traits or {}
    background = background or Background()
    _check_arguments(seed, age_years, ahi, hours, roles, traits)
    rng = _open_streams(seed, roles)

    # What was given is drawn too, so that giving it changes no later draw.
    drawn_age = round(rng["sleeper"].uniform(1, 17.9), 1)
    age_years = drawn_age if age_years is None else age_years
    drawn_ahi = draw_ahi(rng["sleeper"], age_years)
    ahi = drawn_ahi if ahi is None else ahi
    chosen = replace(draw_traits(rng["sleeper"], age_years), **traits)

    seconds = round(hours * 3600)
    epochs = math.ceil(seconds / EPOCH_S)
    if background.stages is None:
        stages = draw_hypnogram(rng["timeline"], epochs, age_years, chosen.wake_share)
    else:
        stages = np.resize(background.stages, epochs)
    timeline = draw_timeline(
        rng["timeline"], seconds, stages, ahi, chosen, adult=age_years >= ADULT_YEARS
    )

    spo2, dips = draw_spo2(rng["spo2"], timeline, chosen, background.spo2)
    signals = {"spo2": (spo2, 1.0), **_record(rng, roles, timeline, chosen, background)}
    recording = Recording.from_arrays(**{role: signals[role] for role in roles})
    if "position" in roles:
        named = replace(recording.signals["position"], names=extras.POSITION_NAMES)
        recording = replace(recording, signals={**recording.signals, "position": named})
    events = _list_truth(timeline, dips, roles)
    return SimulatedNight(recording, age_years, timeline.ahi, stages, events, chosen)


def _open_streams(seed: int, roles: tuple[str, ...]) -> dict[str, Rng]:
    """Each part draws from a stream of its own, so that recording one role changes no other."""
    streams = {name: np.random.default_rng([seed, index]) for index, name in enumerate(STREAMS)}
    for role in roles:
        if role not in streams:
            streams[role] = np.random.default_rng([seed, *role.encode()])
    return streams


def _record(
    rng: Mapping[str, Rng],
    roles: tuple[str, ...],
    timeline: Timeline,
    traits: Traits,
    background: Background,
) -> Signals:
    """Return at least the signals in `roles`, apart from SpO2."""
    heart_rate = draw_heart_rate(rng["heart"], timeline, traits, background.pulse)
    signals: Signals = {"pulse": (read_pulse(rng["pulse"], heart_rate, timeline, traits), 1.0)}
    if sensors := [role for role in roles if role in BREATHING_ROLES]:
        breaths = draw_breaths(rng["breaths"], timeline, traits, heart_rate)
        for role in sensors:
            values = record_breathing(rng[role], role, breaths, timeline, traits)
            signals[role] = (values, traits.breathing_hz)
    if {"ecg", "beats", "pleth"} & set(roles):
        arrhythmia = 0.05 * traits.heart_variability
        beats_s = time_beats(rng["ecg"], heart_rate, traits.breaths_per_min, arrhythmia)
        signals["beats"] = beats_s
        if "pleth" in roles:
            pleth = extras.synthesise_pleth(rng["pleth"], beats_s, timeline)
            signals["pleth"] = (pleth, extras.PLETH_HZ)
        if "ecg" in roles:
            ecg = _record_ecg(rng["ecg"], beats_s, timeline, traits, background.beat_shape)
            signals["ecg"] = (ecg, traits.ecg_hz)
    if "position" in roles:
        signals["position"] = (extras.draw_position(rng["position"], timeline), 1.0)
    if "co2" in roles:
        signals["co2"] = (extras.draw_co2(rng["co2"], timeline, traits), 1.0)
    if "snore" in roles:
        snore = extras.synthesise_snore(rng["snore"], timeline, traits)
        signals["snore"] = (snore, extras.SNORE_HZ)
    return signals


def _record_ecg(
    rng: Rng, beats_s: Floats, timeline: Timeline, traits: Traits, shape: Floats | None
) -> Floats:
    if shape is None:
        shape = draw_beat_shape(rng)
    ecg = synthesise_ecg(rng, beats_s, timeline.seconds, traits.ecg_hz, shape)
    for fault in timeline.faults:
        if fault.sensor == "ecg":
            ecg[round(fault.onset * traits.ecg_hz) : round(fault.end * traits.ecg_hz)] = 0
    return ecg


def _list_truth(
    timeline: Timeline, dips: list[tuple[float, float]], roles: tuple[str, ...]
) -> tuple[Event, ...]:
    spans = [(e.kind, e.onset, e.end) for e in timeline.of_kind(*RESPIRATORY_KINDS)]
    spans += [("desaturation", *dip) for dip in dips]
    spans += [("artefact", f.onset, f.end) for f in timeline.faults if f.sensor == "probe_off"]
    if set(roles) & set(BREATHING_ROLES):
        spans += [("artefact", f.onset, f.end) for f in timeline.faults if f.sensor == "flow_off"]
        spans += [("artefact", e.onset, e.end) for e in timeline.of_kind("movement")]
    events = []
    for kind, onset, end in sorted(spans, key=lambda span: span[1]):
        if 0 <= onset < timeline.seconds - 1:
            duration = float(min(end, timeline.seconds) - onset)
            events.append(Event(kind, round(float(onset), 1), round(duration, 1), confidence=1.0))
    return tuple(events)


def _check_arguments(
    seed: int,
    age_years: float | None,
    ahi: float | None,
    hours: float,
    roles: tuple[str, ...],
    traits: Mapping[str, float],
) -> None:
    for name, value, low, high in (
        ("seed", seed, 0, math.inf),
        ("age_years", age_years, 0, 120),
        ("ahi", ahi, 0, 150),
        ("hours", hours, 0.05, 168),
        *((name, value, *trait_limits(name)) for name, value in traits.items()),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"Cannot simulate {name}={value}: give {low} to {high}.")
    for kind, given, known in (
        ("role", roles, ALL_ROLES),
        ("trait", traits, [field.name for field in fields(Traits)]),
    ):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no {kind} {unknown[0]!r}: use {', '.join(known)}.")
