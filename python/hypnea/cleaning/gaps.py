"""Bridge the gaps in a waveform that are too short to hide anything, such as lost packets."""

from dataclasses import replace

import numpy as np

from hypnea.arrays import Integers, Mask, find_runs
from hypnea.dsp.deferred import Deferred
from hypnea.dsp.spans import paint_runs
from hypnea.recording import Signal

# Less than the two breaths of the shortest event, and no more beats than are repaired anyway.
LONGEST_GAP_S = 2.0
# Where lines would fill more of the signal around a gap, they would draw a pause of their own.
MOST_DRAWN_SHARE = 0.5
# Both are multiples of the longest gap: how far "around" reaches either way, and the length up to
# which a line follows the breath, however many such lines there are.
AROUND_GAP, HARMLESS_GAP = 2.5, 1 / 8


def bridge_waveform(signal: Signal, *, is_infant: bool = False) -> tuple[Signal, float]:
    """Return the signal with a straight line over each brief gap, and the seconds of those.

    An infant breathes twice as fast, so only gaps of half the length are bridged.
    """
    values = signal.values
    if isinstance(values, Deferred):  # Only an EDF file with no gaps stays on disk.
        return signal, 0.0
    has_gaps = np.isnan(values.min(initial=0))
    if not has_gaps:
        return signal, 0.0
    longest_s = LONGEST_GAP_S / 2 if is_infant else LONGEST_GAP_S
    starts, stops = find_runs(np.isnan(values))
    is_chosen = _choose_gaps(starts, stops, longest_s * signal.rate, len(values))
    starts, stops = starts[is_chosen], stops[is_chosen]
    if not len(starts):
        return signal, 0.0
    places = np.flatnonzero(paint_runs(starts, stops, len(values)))
    sides = np.column_stack([starts - 1, stops]).ravel()
    bridged = values.copy()
    bridged[places] = np.interp(places, sides, values[sides])
    return replace(signal, values=bridged), len(places) / signal.rate


def _choose_gaps(starts: Integers, stops: Integers, longest: float, size: int) -> Mask:
    """Return True for each gap that is brief, and not one of a crowd. All are in samples."""
    lengths = stops - starts
    is_brief = (lengths <= longest) & (starts > 0) & (stops < size)
    drawn = np.where(is_brief & (lengths > HARMLESS_GAP * longest), lengths, 0)
    drawn_before_gap = np.append(0, np.cumsum(drawn))
    reach = AROUND_GAP * longest
    first_nearby = stops.searchsorted(starts - reach)
    stop_nearby = starts.searchsorted(stops + reach)
    drawn_nearby = drawn_before_gap[stop_nearby] - drawn_before_gap[first_nearby]
    return is_brief & (drawn_nearby <= MOST_DRAWN_SHARE * (2 * reach + lengths))
