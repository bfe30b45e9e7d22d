"""Read the outputs of the three AHI networks: a count of events, and where they lie.

The papers give one figure for a night or a long segment. Here each second holds a part of the
count, its `density`, so that gaps stay out of the sum.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import Night
from hypnea.result_parts import Event, Explanation
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Series, Windows
from hypnea.tasks.calibration import event_threshold, sigmoid
from hypnea.tasks.listing import list_events
from hypnea.tasks.task import Readout, Request

SHORTEST_EVENT_S = 4
EVENT_SPACING_S = 15  # A run of likely seconds holds at most one event for each so many.
WHOLE_NIGHT = slice(None)


def count_events(
    windows: Windows,
    night: Night,
    usable: Mask,
    channels: Mapping[str, Mask],
    request: Request,
    shown: Mask | slice = WHOLE_NIGHT,
    *,
    list_by_count: bool = False,
    background: float = 0.0,
) -> Readout:
    """Sum the network's counts over the usable seconds, and explain the sum on `channels`.

    `shown` picks the seconds of the night that `windows` was cut from. With `list_by_count` as
    many events are listed as were counted; otherwise, those above the bundle's threshold.
    `background` events are taken off the sum, from every second in proportion.
    """
    manifest, seconds = windows.manifest, night.duration_s
    outputs, explanations = _run(windows, usable, channels, request, shown)

    counts = outputs["counts"].spread(windows.seconds)[0]
    density = _subtract_noise_floor(_restore_gaps(counts, shown, seconds) * usable, manifest)
    count = float(density.sum(dtype=np.float64))
    removed = min(background, max(count, 0.0))
    if removed:
        density = density * np.float32(1 - removed / count)
        count -= removed
    readout = Readout(usable, count, explanations=explanations, density=density, removed=removed)
    if "event" not in outputs:
        return readout

    logits = outputs["event"].interpolate(windows.seconds)[0]
    likelihood = _restore_gaps(sigmoid(logits), shown, seconds) * usable
    if list_by_count:
        least = manifest.settings.get("least_adult_likelihood", 0) if night.is_adult else 0
        events = list_events(
            likelihood, density, usable, is_adult=night.is_adult, least_likelihood=least
        )
    else:
        events = locate_events(likelihood, density, event_threshold(manifest.calibration, night))
    return replace(readout, likelihood=likelihood, events=events)


def _run(
    windows: Windows,
    usable: Mask,
    channels: Mapping[str, Mask],
    request: Request,
    shown: Mask | slice,
) -> tuple[dict[str, Series], tuple[Explanation, ...]]:
    """Return the outputs over the `shown` seconds, and any heatmaps over the whole night."""
    manifest = windows.manifest
    if not request.explain:
        return windows.run(list(manifest.outputs), request.progress), ()
    seed = usable[shown][np.newaxis].astype(float)
    outputs = windows.run([*manifest.outputs, *cam_outputs(manifest)], request.progress, seed)
    shown_channels = {role: mask[shown] for role, mask in channels.items()}
    heatmaps = tuple(
        replace(heatmap, values=_restore_gaps(heatmap.values, shown, len(usable)))
        for heatmap in build_heatmaps(manifest, outputs, shown_channels, target="ahi")
    )
    return outputs, heatmaps


def _restore_gaps(values: Floats, shown: Mask | slice, seconds: int) -> Floats:
    """Put the `shown` seconds back at their times in the night, with zero between them."""
    whole = np.zeros(seconds, dtype=np.float32)
    whole[shown] = values
    return whole


def _subtract_noise_floor(density: Floats, manifest: Manifest) -> Floats:
    """A network never quite says zero, and over a night that would add up to a child's "mild".

    With the shipped floor, a flat signal scores 0 and an event of 20 s loses 2% of itself.
    """
    floor_per_h = manifest.settings.get("haze_per_h")
    if not floor_per_h:
        return density
    return np.maximum(density - np.float32(floor_per_h / 3600), 0)


def locate_events(likelihood: Floats, density: Floats, threshold: float) -> tuple[Event, ...]:
    """A run of likely seconds is one event, or as many as the network counted in it."""
    events = []
    for start, stop in zip(*find_runs(likelihood >= threshold), strict=True):
        if stop - start < SHORTEST_EVENT_S:
            continue
        cuts = [start + cut for cut in _split_evenly(density[start:stop])]
        # The second of each cut is left free, so that neighbours stay two events in a mask.
        onsets = [start, *(cut + 1 for cut in cuts)]
        ends = [*cuts, stop]
        for onset, end in zip(onsets, ends, strict=True):
            if end > onset:
                confidence = round(float(likelihood[onset:end].max()), 3)
                events.append(Event("respiratory", float(onset), float(end - onset), confidence))
    return tuple(events)


def _split_evenly(density: Floats) -> list[int]:
    """Where to cut a run so that each piece holds one event."""
    most_pieces = len(density) // EVENT_SPACING_S
    if most_pieces < 2:
        return []
    counted = np.maximum(density, 0).cumsum()
    total = float(counted[-1])
    pieces = min(round(total), most_pieces)
    return [int(counted.searchsorted(total * piece / pieces)) for piece in range(1, pieces)]
