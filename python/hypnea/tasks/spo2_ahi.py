"""AHI, and when events happen, from an oximeter alone.

It follows García-Vicente et al., "Explainable hybrid convolutional and transformer network for
pediatric sleep apnea diagnosis using nocturnal oximetry". Their network reads only the level of
SpO2, and lists no events. A bundle with the setting `local`, as shipped, reads only how SpO2 and
the pulse differ from their surroundings, and lists as many events as it counts.
"""

import numpy as np

from hypnea.arrays import Mask, find_runs
from hypnea.night import Night
from hypnea.runtime.windows import Model, Tracks, Windows
from hypnea.tasks import features, wording
from hypnea.tasks.counting import count_events
from hypnea.tasks.task import Readout, Request, Settings

# Gaps are cut out in whole minutes, which keeps the network's steps on the same seconds.
GAP_CUT_S = 60


def missing(night: Night) -> str | None:
    return wording.NO_SPO2 if night.spo2 is None else None


def usable(night: Night) -> Mask:
    return features.present(night.spo2, night.duration_s)


def prepare(night: Night, settings: Settings) -> Tracks:
    if settings.get("local"):
        return {
            "spo2": features.dip_features(night),
            "pulse": features.surge_features(night.pulse, night.duration_s),
            "adult": features.adult_flag(night),
        }
    return {
        "spo2": features.spo2_features(night),
        "pulse": features.rate_features(night.pulse, night.duration_s),
        "adult": features.adult_flag(night),
    }


def score(model: Model, night: Night, request: Request) -> Readout:
    settings = model.bundle.manifest.settings
    valid = usable(night)
    shown = _close_gaps(valid)
    tracks = {
        name: track.compress(shown, axis=1) for name, track in prepare(night, settings).items()
    }
    windows = Windows(model, tracks, valid[shown])
    is_local = bool(settings.get("local"))
    return count_events(
        windows, night, valid, {"spo2": valid}, request, shown, list_by_count=is_local
    )


def _close_gaps(valid: Mask) -> Mask:
    """The seconds to show the network: all but the whole minutes inside gaps.

    Grad-CAM's weights, and a transformer's context, are those of a whole window, so probe-off time
    must not decide what shares one.
    """
    shown = np.ones(len(valid), dtype=bool)
    for start, stop in zip(*find_runs(~valid), strict=True):
        remainder_s = (stop - start) % GAP_CUT_S
        shown[start + remainder_s : stop] = False
    return shown
