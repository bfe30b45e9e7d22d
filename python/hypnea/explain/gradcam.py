"""Grad-CAM (Selvaraju et al.) and Seg-Grad-CAM (Vinogradova et al.).

The companion graph weights each feature map by its mean gradient and rectifies the sum. Here
those maps are brought to one clock and one scale.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.result_parts import Explanation
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Series


def cam_outputs(manifest: Manifest) -> list[str]:
    return [f"cam.{layer.name}" for layer in manifest.layers]


def build_heatmaps(
    manifest: Manifest,
    outputs: Mapping[str, Series],
    usable: Mapping[str, Mask],
    *,
    target: str,
    method: str = "grad-cam",
    layers: Collection[str] | None = None,
) -> tuple[Explanation, ...]:
    """Return a map for each channel in `usable`: the mean of its layers' maps, from 0 to 1."""
    seconds = len(next(iter(usable.values())))
    by_channel: dict[str, dict[float, Floats]] = defaultdict(dict)
    for layer in manifest.layers:
        if layers is not None and layer.name not in layers:
            continue
        cam = outputs[f"cam.{layer.name}"]
        # The rows share a scale, so that a signal that mattered less stays fainter.
        for row, channels in zip(_to_unit(cam.values), layer.channels, strict=True):
            for channel in channels:
                sums = by_channel[channel]
                sums[cam.step_s] = sums.get(cam.step_s, 0) + row
    maps = {
        channel: usable[channel]
        * sum(Series(row[None], step_s).interpolate(seconds)[0] for step_s, row in sums.items())
        for channel, sums in by_channel.items()
        if channel in usable
    }
    scaled = _to_unit(np.array(list(maps.values()), dtype=np.float32))
    return tuple(
        Explanation(manifest.name, method, target, channel, 1.0, values)
        for channel, values in zip(maps, scaled, strict=True)
    )


def _to_unit(values: Floats) -> Floats:
    peak = values.max(initial=0)
    return values / peak if peak > 0 else values
