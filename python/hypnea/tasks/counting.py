"""The reading of outputs that the three AHI networks share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hypnea.arrays import Floats, Mask, find_runs
from hypnea.explain.gradcam import build_heatmaps, cam_outputs
from hypnea.night import Night
from hypnea.result_parts import Event
from hypnea.runtime.windows import Windows
from hypnea.tasks.calibration import event_threshold, sigmoid
from hypnea.tasks.listing import list_events
from hypnea.tasks.task import Readout, Request

SHORTEST_EVENT_S = 4
EVENT_SPACING_S = 15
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

    def on_night(values: Floats) -> Floats:
        whole = np.zeros(night.duration_s, dtype=np.float32)
        whole[shown] = values
        return whole

    manifest, names = windows.manifest, list(windows.manifest.outputs)
    if request.explain:
        seed = usable[shown][None] * 1.0
        outputs = windows.run(names + cam_outputs(manifest), request.progress, seed)
        masks = {role: mask[shown] for role, mask in channels.items()}
        maps = build_heatmaps(manifest, outputs, masks, target="ahi")
        explanations = tuple(replace(one, values=on_night(one.values)) for one in maps)
    else:
        outputs, explanations = windows.run(names, request.progress), ()
    density = on_night(outputs["counts"].spread(windows.seconds)[0]) * usable
    if haze_per_h := manifest.settings.get("haze_per_h"):
        # A network never quite says zero, and over a night that would add up to a child's "mild".
        density = np.maximum(density - np.float32(haze_per_h / 3600), 0)
    count = float(density.sum(dtype=np.float64))
    if background := min(background, max(count, 0.0)):
        density, count = density * np.float32(1 - background / count), count - background
    readout = Readout(usable, count, explanations=explanations, density=density, removed=background)
    if "event" not in outputs:
        return readout
    likelihood = on_night(sigmoid(outputs["event"].interpolate(windows.seconds)[0])) * usable
    if list_by_count:
        least = manifest.settings.get("least_adult_likelihood", 0) if night.is_adult else 0
        events = list_events(
            likelihood, density, usable, is_adult=night.is_adult, least_likelihood=least
        )
    else:
        events = locate_events(likelihood, density, event_threshold(manifest.calibration, night))
    return replace(readout, likelihood=likelihood, events=events)


def locate_events(likelihood: Floats, density: Floats, threshold: float) -> tuple[Event, ...]:
    """A run of likely seconds is one event, or as many as the network counted in it."""
    events = []
    for start, stop in zip(*find_runs(likelihood >= threshold), strict=True):
        if stop - start < SHORTEST_EVENT_S:
            continue
        cuts = [start + cut for cut in _split_evenly(density[start:stop])]
        for onset, end in zip((start, *(cut + 1 for cut in cuts)), (*cuts, stop), strict=True):
            if end > onset:
                confidence = round(float(likelihood[onset:end].max()), 3)
                events.append(Event("respiratory", float(onset), float(end - onset), confidence))
    return tuple(events)


def _split_evenly(density: Floats) -> list[int]:
    """Where to cut a run so that each piece holds one event."""
    most = len(density) // EVENT_SPACING_S
    if most < 2:
        return []
    counted = np.maximum(density, 0).cumsum()
    total = float(counted[-1])
    pieces = min(round(total), most)
    return [int(counted.searchsorted(total * piece / pieces)) for piece in range(1, pieces)]
