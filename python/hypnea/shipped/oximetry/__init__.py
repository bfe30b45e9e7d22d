"""What `spo2_ahi` learns from: real oximetry, respliced and as other devices would show it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hypnea.arrays import Floats
from hypnea.bundling.recipe import Recipe
from hypnea.cohorts.scored import NightEntry
from hypnea.errors import InputError
from hypnea.night import Night
from hypnea.rules import find_desaturations
from hypnea.shipped.mixture import SimulatedEntry
from hypnea.shipped.oximetry import changes
from hypnea.shipped.oximetry.changes import Stretch
from hypnea.shipped.oximetry.traces import Trace, event_behind, paint_events, read_trace
from hypnea.shipped.public import PublicData
from hypnea.simulation.noise import Rng, log_uniform
from hypnea.tasks import spo2_ahi
from hypnea.training.material import Examples, Material, Pool

# Signal on each side of a window, so that its features are those of a whole night.
SURROUND_S = 60
# An event in a window's last seconds has its dip outside.
UNSEEN_S = 40
# The depths, in points, at which a recipe says how much of an event an unscored dip is.
DEPTHS = (2.5, 3, 4, 5, 6, 8)
FEWEST_CLIPS = 30
SIMULATED_HOURS = 3
MIX_KEYS = (
    *("simulated_nights", "shares", "as_child", "other_device", "adult_pace", "child_pace"),
    *("depth", "spliced", "most_runs", "adult_credit", "child_credit"),
)


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    mix = recipe.public or {}
    if lacking := [key for key in MIX_KEYS if key not in mix]:
        raise InputError(
            f"Recipe {recipe.name!r} lacks {lacking[0]} under [public]: see the shipped recipe."
        )
    real = [
        night
        for night in data.nights()
        if night.split == "train" and night.source in mix["shares"] and "spo2" in night.arrays()
    ]
    simulated = [
        SimulatedEntry(recipe.model, "train", index, SIMULATED_HOURS, None)
        for index in range(mix["simulated_nights"])
    ]
    entries: list[NightEntry] = [*real, *simulated]
    traces = {entry: trace for entry in entries if (trace := read_trace(entry))}
    if not traces:
        raise InputError(
            f"No `train` night in {data.folder} has SpO2: add the public nights.",
            code="cohort_unfit",
        )
    windows = WindowMaker(list(traces.values()), recipe.settings, mix)
    # The network reads no level, so none is unfamiliar to it.
    descriptions = [
        {name: value for name, value in trace.description.items() if "median" not in name}
        for trace in traces.values()
    ]
    held_out = [night for night in data.nights() if night.split == "val"]
    return Material([Pool(list(traces), draw=windows.draw, descriptions=descriptions)], held_out)


class WindowMaker:
    """Makes each window afresh. `mix` is the recipe's [public] table."""

    def __init__(
        self, traces: Sequence[Trace], settings: Mapping[str, Any], mix: Mapping[str, Any]
    ) -> None:
        self.traces, self.settings, self.mix = traces, settings, mix
        self.seconds = settings["window_s"] + 2 * SURROUND_S
        nights = Counter(trace.source for trace in traces)
        chances = np.array([mix["shares"][t.source] / nights[t.source] for t in traces])
        self.chances = chances / chances.sum()
        self.donors = [
            t for t in traces if t.source != "simulated" and len(t.clips) >= FEWEST_CLIPS
        ]

    def draw(self, rng: Rng, size: int) -> Examples:
        adult = rng.random(size) >= self.mix["as_child"]
        picked = rng.choice(len(self.traces), size, p=self.chances)
        stretches = [
            self._vary(rng, self.traces[i], is_adult=a) for i, a in zip(picked, adult, strict=True)
        ]
        # One long strip is prepared far faster than each window alone.
        spo2 = np.concatenate([one.spo2 for one in stretches], dtype=np.float32)
        pulse = np.concatenate([one.pulse for one in stretches], dtype=np.float32)
        tracks = spo2_ahi.prepare(
            Night(len(spo2), None, spo2, pulse, {}, None, None, {}), self.settings
        )
        inputs = {name: self._fold(track) for name, track in tracks.items()}
        inputs["adult"][:] = adult[:, None, None]
        rows = np.array(self._label(spo2, stretches, adult))
        rows[:, np.isnan(spo2)] = np.nan
        rows = self._fold(rows)
        rows[:, :, -UNSEEN_S:] = np.nan
        return inputs, {"event": rows[:, 0], "density": rows[:, 1]}

    def _vary(self, rng: Rng, trace: Trace, *, is_adult: bool) -> Stretch:
        mix = self.mix
        changed = trace.source != "simulated" and rng.random() < mix["other_device"]
        paces = mix["adult_pace" if is_adult else "child_pace"]
        pace = log_uniform(rng, *paces) if changed else 1.0
        start_s = rng.uniform(-200, len(trace.spo2) - pace * self.seconds + 200)
        stretch = changes.cut_stretch(trace, round(start_s), self.seconds, pace)
        if changed:
            changes.change_depth(stretch, log_uniform(rng, *mix["depth"]))
        if len(stretch.events) < 3 and self.donors and rng.random() < mix["spliced"]:
            runs = round(log_uniform(rng, 1, mix["most_runs"]))
            changes.splice_events(rng, stretch, self.donors, runs, log_uniform(rng, *paces))
        if changed:
            changes.change_device(rng, stretch)
        elif trace.source != "simulated":  # Or the decimals would give a splice away.
            stretch.spo2 = np.round(stretch.spo2)
        return stretch

    def _label(
        self, spo2: Floats, stretches: Sequence[Stretch], adult: np.ndarray
    ) -> tuple[Floats, Floats]:
        """The scored events, and a share of an event for each dip that the scorer passed over."""
        starts = self.seconds * np.arange(len(stretches))
        scored = np.vstack(
            [np.add(s.events, [t, t, 0]) for s, t in zip(stretches, starts, strict=True)]
        )
        under_way, density = paint_events(scored, len(spo2))
        near = density > 0
        dips = find_desaturations(spo2)
        depths = [dip.depth for dip in dips]
        credits = [np.interp(depths, DEPTHS, self.mix[k]) for k in ("child_credit", "adult_credit")]
        passed_over = []
        for place, dip in enumerate(dips):
            index = int(dip.nadir_time) // self.seconds
            onset, end = event_behind(dip, stretches[index].lag_s)
            if not near[max(0, int(end) - 14) : max(0, int(end) + 4)].any():
                passed_over.append((onset, end, credits[int(adult[index])][place]))
        credited, further = paint_events(np.reshape(passed_over, (-1, 3)), len(spo2))
        # For an adult, which dips are the likeliest events is left to the scorers.
        return np.maximum(under_way, credited * ~adult.repeat(self.seconds)), density + further

    def _fold(self, rows: Floats) -> Floats:
        """From [rows, strip] to [windows, rows, seconds]."""
        windows = rows.reshape(len(rows), -1, self.seconds)[:, :, SURROUND_S:-SURROUND_S]
        return np.ascontiguousarray(windows.transpose(1, 0, 2))
