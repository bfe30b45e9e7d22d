"""Bridge the gaps in a waveform that are too short to hide anything, such as lost packets."""

from dataclasses import replace

import numpy as np

from hypnea.arrays import find_runs
from hypnea.dsp.deferred import Deferred
from hypnea.recording import Signal

# Less than the two breaths of the shortest event, and no more beats than are repaired anyway.
LONGEST_GAP_S = 2.0
# Where lost packets fill more of ten seconds than this, lines would draw a pause of their own.
MOST_DRAWN = 0.5


def bridge_waveform(signal: Signal, *, is_infant: bool = False) -> tuple[Signal, float]:
    """Return the signal with a straight line over each brief gap, and the seconds of those.

    An infant breathes twice as fast, so only gaps of half the length are bridged.
    """
    values = signal.values
    # Only an EDF file with no gaps stays on disk.
    if isinstance(values, Deferred) or not np.isnan(values.min(initial=0)):
        return signal, 0.0
    longest_s = LONGEST_GAP_S / 2 if is_infant else LONGEST_GAP_S
    longest = longest_s * signal.rate
    starts, stops = find_runs(np.isnan(values))
    lengths = stops - starts
    is_brief = (lengths <= longest) & (starts > 0) & (stops < len(values))
    # A line over a small part of a breath follows it, however many such lines there are.
    drawn = np.append(0, np.cumsum(np.where(is_brief & (8 * lengths > longest), lengths, 0)))
    reach = 2.5 * longest
    nearby = drawn[starts.searchsorted(stops + reach)] - drawn[stops.searchsorted(starts - reach)]
    is_brief &= nearby <= MOST_DRAWN * (2 * reach + lengths)
    starts, stops, lengths = starts[is_brief], stops[is_brief], lengths[is_brief]
    if not len(starts):
        return signal, 0.0
    places = np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)
    sides = np.column_stack([starts - 1, stops]).ravel()
    bridged = values.copy()
    bridged[places] = np.interp(places, sides, values[sides])
    return replace(signal, values=bridged), len(places) / signal.rate
