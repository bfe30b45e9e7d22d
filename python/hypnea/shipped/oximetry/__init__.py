"""What `spo2_ahi` learns from: real oximetry, respliced and as other devices would show it.

Each window is made afresh. It may be changed in pace and depth, get runs of real events from other
nights, and be shown as by another oximeter. A dip that the scorer passed over is taught as a share
of an event. The recipe's `[public]` table has the amounts, and the reasons for them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hypnea.arrays import Floats, Mask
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
FEWEST_CLIPS = 30  # A night with fewer events that have dips lends none to other nights.
QUIET_UNDER_EVENTS = 3  # Only a window with fewer events than this gets more.
OVERHANG_S = 200  # How far a window may reach beyond either end of its night.
# A dip is taken to be scored if a scored event lies this near the end of the event behind it.
SCORED_BEFORE_S, SCORED_AFTER_S = 14, 4
SIMULATED_HOURS = 3
MIX_KEYS = (
    *("simulated_nights", "shares", "as_child", "other_device", "adult_pace", "child_pace"),
    *("depth", "spliced", "most_runs", "adult_credit", "child_credit"),
)


def gather(recipe: Recipe, data: PublicData, cache: Path) -> Material:
    mix = recipe.public or {}
    lacking = [key for key in MIX_KEYS if key not in mix]
    if lacking:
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
    read = {entry: read_trace(entry) for entry in entries}
    traces = {entry: trace for entry, trace in read.items() if trace is not None}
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
        self.traces = traces
        self.settings = settings
        self.mix = mix
        self.seconds = settings["window_s"] + 2 * SURROUND_S
        nights_of = Counter(trace.source for trace in traces)
        weights = np.array(
            [mix["shares"][trace.source] / nights_of[trace.source] for trace in traces]
        )
        self.chances = weights / weights.sum()
        self.donors = [
            trace
            for trace in traces
            if trace.source != "simulated" and len(trace.clips) >= FEWEST_CLIPS
        ]

    def draw(self, rng: Rng, size: int) -> Examples:
        as_adult = rng.random(size) >= self.mix["as_child"]
        picked = rng.choice(len(self.traces), size, p=self.chances)
        stretches = [
            self._vary(rng, self.traces[int(index)], is_adult=is_adult)
            for index, is_adult in zip(picked, as_adult, strict=True)
        ]
        # One long strip is prepared far faster than each window alone.
        spo2 = np.concatenate([stretch.spo2 for stretch in stretches], dtype=np.float32)
        pulse = np.concatenate([stretch.pulse for stretch in stretches], dtype=np.float32)
        strip = Night(len(spo2), None, spo2, pulse, {}, None, None, {})
        tracks = spo2_ahi.prepare(strip, self.settings)
        inputs = {name: self._cut_windows(track) for name, track in tracks.items()}
        inputs["adult"][:] = as_adult[:, None, None]
        labels = np.array(self._label(spo2, stretches, as_adult))
        labels[:, np.isnan(spo2)] = np.nan
        labels = self._cut_windows(labels)
        labels[:, :, -UNSEEN_S:] = np.nan
        event, density = labels.swapaxes(0, 1)
        return inputs, {"event": event, "density": density}

    def _vary(self, rng: Rng, trace: Trace, *, is_adult: bool) -> Stretch:
        mix = self.mix
        is_real = trace.source != "simulated"
        is_changed = is_real and rng.random() < mix["other_device"]
        paces = mix["adult_pace" if is_adult else "child_pace"]
        pace = log_uniform(rng, *paces) if is_changed else 1.0
        start_s = rng.uniform(-OVERHANG_S, len(trace.spo2) - pace * self.seconds + OVERHANG_S)
        stretch = changes.cut_stretch(trace, round(start_s), self.seconds, pace)
        if is_changed:
            changes.change_depth(stretch, log_uniform(rng, *mix["depth"]))
        is_quiet = len(stretch.events) < QUIET_UNDER_EVENTS
        if is_quiet and self.donors and rng.random() < mix["spliced"]:
            runs = round(log_uniform(rng, 1, mix["most_runs"]))
            changes.splice_events(rng, stretch, self.donors, runs, log_uniform(rng, *paces))
        if is_changed:
            changes.change_device(rng, stretch)
        elif is_real:  # Or the decimals would give a splice away.
            stretch.spo2 = np.round(stretch.spo2)
        return stretch

    def _label(
        self, spo2: Floats, stretches: Sequence[Stretch], as_adult: Mask
    ) -> tuple[Floats, Floats]:
        """The scored events, and a share of an event for each dip that the scorer passed over."""
        starts_s = self.seconds * np.arange(len(stretches))
        scored = [
            np.add(stretch.events, [start_s, start_s, 0])
            for stretch, start_s in zip(stretches, starts_s, strict=True)
        ]
        under_way, density = paint_events(np.vstack(scored), len(spo2))
        unscored = self._credit_unscored_dips(spo2, stretches, as_adult, is_scored=density > 0)
        unscored_under_way, unscored_density = paint_events(unscored, len(spo2))
        # For an adult, which dips are the likeliest events is left to the scorers.
        unscored_under_way[as_adult.repeat(self.seconds)] = 0
        return np.maximum(under_way, unscored_under_way), density + unscored_density

    def _credit_unscored_dips(
        self, spo2: Floats, stretches: Sequence[Stretch], as_adult: Mask, is_scored: Mask
    ) -> Floats:
        """Rows of (onset, end, share of an event)."""
        rows = []
        for dip in find_desaturations(spo2):
            window = int(dip.nadir_time) // self.seconds
            onset, end = event_behind(dip, stretches[window].lag_s)
            near = slice(max(0, int(end) - SCORED_BEFORE_S), max(0, int(end) + SCORED_AFTER_S))
            if not is_scored[near].any():
                credits = self.mix["adult_credit" if as_adult[window] else "child_credit"]
                rows.append((onset, end, np.interp(dip.depth, DEPTHS, credits)))
        return np.reshape(rows, (-1, 3))

    def _cut_windows(self, rows: Floats) -> Floats:
        """From [rows, strip] to [windows, rows, seconds]."""
        windows = rows.reshape(len(rows), -1, self.seconds)[:, :, SURROUND_S:-SURROUND_S]
        return np.ascontiguousarray(windows.transpose(1, 0, 2))
