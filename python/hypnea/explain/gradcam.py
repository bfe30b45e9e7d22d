"""Grad-CAM (Selvaraju et al.) and Seg-Grad-CAM (Vinogradova et al.).

The companion graph weights each feature map by its mean gradient and rectifies the sum. That is
Selvaraju's definition. Equation 4 of the airflow paper averages over the feature maps instead.
Here the layers' maps are brought to one clock and one scale.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from hypnea.arrays import Floats, Mask
from hypnea.result_parts import Explanation
from hypnea.runtime import Manifest
from hypnea.runtime.windows import Series


def cam_outputs(manifest: Manifest) -> list[str]:
    """The names of the companion graph's maps."""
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
    """Return a 1 Hz map for each channel in `usable`: the mean of its layers' maps, from 0 to 1.

    The channels share a scale, so that a signal that mattered less stays fainter.
    """
    maps = {}
    for channel, rows in _group_by_channel(manifest, outputs, layers).items():
        if channel in usable:
            maps[channel] = usable[channel] * _add_up(rows, len(usable[channel]))
    scaled = _scale_to_one(np.array(list(maps.values()), dtype=np.float32))
    return tuple(
        Explanation(manifest.name, method, target, channel, rate=1.0, values=values)
        for channel, values in zip(maps, scaled, strict=True)
    )


def _group_by_channel(
    manifest: Manifest, outputs: Mapping[str, Series], layers: Collection[str] | None
) -> dict[str, list[Series]]:
    """Return the rows that explain each channel, with each layer scaled to a peak of 1."""
    rows_by_channel = defaultdict(list)
    for layer in manifest.layers:
        if layers is not None and layer.name not in layers:
            continue
        cam = outputs[f"cam.{layer.name}"]
        for row, channels in zip(_scale_to_one(cam.values), layer.channels, strict=True):
            for channel in channels:
                rows_by_channel[channel].append(Series(row[np.newaxis], cam.step_s))
    return rows_by_channel


def _add_up(rows: Iterable[Series], seconds: int) -> Floats:
    """Return the sum at 1 Hz. Rows of one step are added first, to be interpolated only once."""
    by_step_s: dict[float, Floats] = {}
    for row in rows:
        by_step_s[row.step_s] = by_step_s.get(row.step_s, 0) + row.values
    total = np.zeros((1, seconds), dtype=np.float32)
    for step_s, values in by_step_s.items():
        total += Series(values, step_s).interpolate(seconds)
    return total[0]


def _scale_to_one(values: Floats) -> Floats:
    peak = values.max(initial=0)
    return values / peak if peak > 0 else values
