"""A position sensor's code for each second."""

import numpy as np

from hypnea.arrays import Floats
from hypnea.cleaning import wording
from hypnea.dsp.spans import pick_each_second
from hypnea.messages import Message
from hypnea.positions import SUPINE
from hypnea.recording import Signal

SHORTEST_POSITION_S = 5  # A sensor passes through other codes as the sleeper turns.
MOST_CODES = 12  # Makers use up to ten.
LEVEL_SLACK = 0.03  # Of the highest level: ten levels lie three times as far apart.
HIGHEST_LEVEL_QUANTILE = 0.99
# The codes are whole numbers if this share of the samples is at least this near one.
WHOLE_SHARE, NEARLY_WHOLE = 0.9, 0.25
LEVEL_QUANTILES = (0.05, 0.95)  # The samples between these show how noisy a level is.


def clean_position(signal: Signal, duration_s: int) -> tuple[Signal, tuple[Message, ...]]:
    """Return the codes at 1 Hz with the names that they have, and warnings of the others."""
    values = pick_each_second(signal.values, signal.rate, duration_s)
    rounded = _round_to_codes(values, [code for code, _ in signal.names])
    codes, steady_s = _hold_through_turns(rounded)
    seen = np.unique(codes[np.isfinite(codes)]).tolist()
    if len(seen) > MOST_CODES or steady_s < np.isfinite(values).sum() / 2:
        return Signal(np.full_like(codes, np.nan), 1.0), (wording.POSITION_NOT_CODES,)

    names = {float(np.float32(code)): name for code, name in signal.names}
    position = Signal(codes, 1.0, names=tuple(names.items()))
    unnamed = [code for code in seen if code not in names]
    if not unnamed:
        return position, ()
    if SUPINE in names.values():
        return position, (wording.position_codes_not_supine(unnamed),)
    return position, (wording.position_codes_unnamed(unnamed),)


def _hold_through_turns(codes: Floats) -> tuple[Floats, int]:
    """Give each brief code the one before it. Also return the seconds that were steady."""
    starts = np.flatnonzero(np.diff(codes, prepend=np.nan) != 0)
    lengths_s = np.diff(starts, append=len(codes))
    is_steady = lengths_s >= SHORTEST_POSITION_S
    is_kept = is_steady | np.isnan(codes[starts])
    last_kept_start = np.maximum.accumulate(np.where(is_kept, starts, 0))
    return codes[last_kept_start].repeat(lengths_s), int(lengths_s[is_steady].sum())


def _round_to_codes(values: Floats, named_codes: list[float]) -> Floats:
    """Storage leaves a code a hair off, and an analogue sensor's levels are a little noisy."""
    known = np.isfinite(values)
    if not known.any():
        return values
    slack = LEVEL_SLACK * float(np.quantile(np.abs(values[known]), HIGHEST_LEVEL_QUANTILE))
    whole = np.rint(values) + 0  # Adding zero turns minus zero into zero.
    is_nearly_whole = np.abs(values - whole)[known] <= min(slack, NEARLY_WHOLE)
    if is_nearly_whole.mean() > WHOLE_SHARE and len(np.unique(whole[known])) <= 2 * MOST_CODES:
        return whole
    return _round_to_levels(values, named_codes, slack)


def _round_to_levels(values: Floats, named_codes: list[float], slack: float) -> Floats:
    """A level is a tight cluster of steady samples. A sample that is near none becomes NaN."""
    steady = np.sort(values[1:][np.abs(np.diff(values)) <= slack])
    clusters = np.split(steady, np.flatnonzero(np.diff(steady) > slack) + 1)
    rounded = np.full_like(values, np.nan)
    for cluster in clusters:
        if not len(cluster) or np.ptp(np.quantile(cluster, LEVEL_QUANTILES)) > 2 * slack:
            continue
        level = float(np.median(cluster))
        near_codes = [code for code in named_codes if abs(code - level) <= slack]
        code = near_codes[0] if near_codes else float(f"{level:.3g}")
        rounded[np.abs(values - level) <= 2 * slack] = code
    return rounded
