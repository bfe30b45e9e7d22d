"""The recordings that the two breathing networks are judged on. None is from the `test` split."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import signal

from hypnea.arrays import Floats, find_runs
from hypnea.cohorts.scored import ScoredNight
from hypnea.io import read
from hypnea.recording import Recording, Signal
from hypnea.result_parts import RESPIRATORY_KINDS, Event
from hypnea.shipped.polygraphs.nights import synthesise_planned
from hypnea.shipped.polygraphs.plans import OximeterNight, plan_from_oximetry
from hypnea.shipped.polygraphs.real_breaths import JUDGING_FLOW, BreathBank
from hypnea.shipped.polygraphs.real_nights import RealPolygraph
from hypnea.shipped.public import PublicNight, fill_gaps

ADULT_YEARS = 50
SPARSE_EVERY_S = 600
WAVES: dict[str, Callable[[Floats], Floats]] = {
    "sine": np.sin,
    "sawtooth": lambda phase: signal.sawtooth(phase, 0.85),
    "square": lambda phase: np.tanh(4 * np.sin(phase)),
}


def judging_flow(folder: Path, spo2: Floats, events: Sequence[Event] = ()) -> Recording:
    """The flow recording that is kept out, turned down in `events`, beside another's SpO2."""
    flow = read(folder / "files" / JUDGING_FLOW).signals["airflow"]
    values = flow.values - np.median(flow.values)
    for event in events:
        span = slice(round(event.onset * flow.rate), round(event.end * flow.rate))
        values[span] *= 0.45 if event.kind == "hypopnea" else 0.05
    seconds = int(len(values) / flow.rate)
    return Recording.from_arrays(airflow=(values, flow.rate), spo2=(spo2[:seconds], 1.0))


def swap_wave(recording: Recording, wave: Callable[[Floats], Floats]) -> Recording:
    """Refill the airflow's envelope, found by a method that the networks' inputs do not use."""
    flow, rate = recording.signals["airflow"], 10
    values = signal.resample_poly(fill_gaps(flow.values), rate, round(flow.rate))
    band = signal.sosfiltfilt(signal.butter(2, (0.12, 1), "band", fs=rate, output="sos"), values)
    envelope = np.convolve(np.abs(signal.hilbert(band)), np.ones(2 * rate), "same")
    swapped = envelope * wave(2 * np.pi * 0.27 * np.arange(len(band)) / rate)
    swapped_flow = Signal(swapped.astype(np.float32), rate)
    return replace(recording, signals={**recording.signals, "airflow": swapped_flow})


def splice_sparse(
    severe: PublicNight, quiet: PublicNight
) -> tuple[Recording, list[Event], list[Event]]:
    """Set single events of one night far apart in another. Return them at home, and as moved."""
    donor, host = RealPolygraph.load(severe), RealPolygraph.load(quiet)
    signals = {role: values.copy() for role, values in host.signals.items() if role != "pulse"}
    places = range(SPARSE_EVERY_S, len(host.flagged) - SPARSE_EVERY_S, SPARSE_EVERY_S)
    spans = np.transpose(find_runs(donor.in_event))[1:-2]
    at_home, moved = [], []
    for place, pick in zip(places, np.linspace(0, len(spans) - 1, len(places)), strict=True):
        start, stop = spans[int(pick)].tolist()
        length = stop - start
        for role in donor.sizes:
            signals[role][place - 3 : place + length + 10] = donor.signals[role][
                start - 3 : stop + 10
            ]
        # The dip comes later than its event, and the one before it is left behind.
        dip = fill_gaps(donor.signals["spo2"])[start + 15 : stop + 40]
        dip = np.where(np.arange(len(dip)) < dip[:20].argmax(), 0, dip - dip[:20].max())
        signals["spo2"][place + 15 : place + length + 40] += np.minimum(dip, 0)
        at_home.append(Event("respiratory", start, length, 1.0))
        moved.append(Event("respiratory", place, length, 1.0))
    return Recording.from_arrays(**{r: (x, 1.0) for r, x in signals.items()}), at_home, moved


def hours_with_drawn_breathing(night: PublicNight, count: int) -> list[ScoredNight]:
    """Real SpO2 and timed events, with one flow and one belt drawn from the kept-out breaths."""
    bank, source = (
        BreathBank.from_files(night.data.folder, [JUDGING_FLOW]),
        OximeterNight.load(night),
    )
    hours = []
    for seed in range(count):
        rng = np.random.default_rng([seed, *night.name.encode()])
        plan = replace(plan_from_oximetry(rng, 3600, source), pulse=None)
        scored = synthesise_planned(rng, plan, bank, ("airflow", "thorax")).scored
        events = tuple(e for e in scored.events or () if e.kind in RESPIRATORY_KINDS)
        hours.append(replace(scored, events=events))
    return hours
