"""A position sensor's code for each second."""

from collections.abc import Iterator

import numpy as np

from hypnea.arrays import Floats
from hypnea.dsp.spans import fit_length
from hypnea.messages import Message
from hypnea.positions import SUPINE
from hypnea.recording import Signal

SHORTEST_POSITION_S = 5  # A sensor passes through other codes as the sleeper turns.
MOST_CODES = 12  # Makers use up to ten.
LEVEL_SLACK = 0.03  # Of the highest level: ten levels lie three times as far apart.
HOW_TO_NAME = 'as in positions={{{0:g}: "supine"}} or --position {0:g}=supine'


def clean_position(signal: Signal, duration_s: int) -> tuple[Signal, tuple[Message, ...]]:
    """Return the codes at 1 Hz with the names that they have, and warnings of the others."""
    picks = ((np.arange(duration_s) + 0.5) * signal.rate).astype(np.intp)
    values = fit_length(signal.values[picks[picks < len(signal.values)]], duration_s)
    rounded = _round(values, [code for code, _ in signal.names])
    starts = np.flatnonzero(np.diff(rounded, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=duration_s)
    is_steady = lengths >= SHORTEST_POSITION_S
    is_kept = is_steady | np.isnan(rounded[starts])
    codes = rounded[np.maximum.accumulate(np.where(is_kept, starts, 0))].repeat(lengths)
    seen = np.unique(codes[np.isfinite(codes)]).tolist()
    if len(seen) > MOST_CODES or 2 * lengths[is_steady].sum() < np.isfinite(values).sum():
        warning = Message(
            "position_not_codes",
            "The position signal holds angles or noise, not a few codes, and was not used.",
        )
        return Signal(codes * np.nan, 1.0), (warning,)
    names = tuple((float(np.float32(code)), name) for code, name in signal.names)
    return Signal(codes, 1.0, names=names), tuple(_describe_unnamed(seen, dict(names)))


def _round(values: Floats, named: list[float]) -> Floats:
    """Storage leaves a code a hair off, and an analogue sensor's levels are a little noisy."""
    known, whole = np.isfinite(values), np.rint(values) + 0  # No code is minus zero.
    if not known.any():
        return values
    slack = LEVEL_SLACK * float(np.quantile(np.abs(values[known]), 0.99))
    is_whole = np.mean(np.abs(values - whole)[known] <= min(slack, 0.25)) > 0.9
    if is_whole and len(np.unique(whole[known])) <= 2 * MOST_CODES:
        return whole
    steady = np.sort(values[1:][np.abs(np.diff(values)) <= slack])
    rounded = values * np.nan
    for level in np.split(steady, np.flatnonzero(np.diff(steady) > slack) + 1):
        if len(level) and np.ptp(np.quantile(level, (0.05, 0.95))) <= 2 * slack:
            middle = float(np.median(level))
            rounded[np.abs(values - middle) <= 2 * slack] = next(
                (code for code in named if abs(code - middle) <= slack), float(f"{middle:.3g}")
            )
    return rounded


def _describe_unnamed(codes: list[float], names: dict[float, str]) -> Iterator[Message]:
    if not (unnamed := [code for code in codes if code not in names]):
        return
    listed = ", ".join(f"{code:g}" for code in unnamed)
    if SUPINE in names.values():
        yield Message(
            "position_codes_not_supine",
            f"These position codes have no name, and were counted as not supine: {listed}.",
            codes=unnamed,
        )
    else:
        yield Message(
            "position_codes_unnamed",
            f"The position codes {listed} have no names, and makers' codes differ, so there "
            "is no supine AHI. Name them from the device's manual, "
            f"{HOW_TO_NAME.format(unnamed[0])}.",
            codes=unnamed,
        )
