"""What a file itself says that its position codes mean."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from hypnea.io.channels.candidates import Channel
from hypnea.io.edf.file import EdfFile
from hypnea.io.signal_file import SignalFile
from hypnea.positions import GAP_LEGEND, Names, name_position
from hypnea.recording import Signal

SETTLED_S = 3  # After an annotation, by when the sensor shows the position that it names.


def name_codes(file: SignalFile, channel: Channel, signal: Signal) -> Signal:
    """Return the signal with the names of its codes. A code that stands for a gap becomes NaN."""
    if gap := GAP_LEGEND.fullmatch(channel.transducer):
        signal.values[np.abs(signal.values - int(gap[1])) < 0.25] = np.nan
    return replace(signal, names=_find_names(file, channel, signal))


def _find_names(file: SignalFile, channel: Channel, signal: Signal) -> Names:
    """A legend in the header, a table's words, or else EDF+ annotations that agree on a code."""
    if channel.names or not isinstance(file, EdfFile):
        return channel.names
    said = defaultdict(list)
    for onset_s, _, text in file.annotations():
        at = (onset_s + SETTLED_S) * signal.rate
        code = float(signal.values[int(at)]) if 0 <= at < len(signal.values) else math.nan
        if math.isfinite(code) and (name := name_position(text)):
            said[round(code, 2)].append(name)
    commonest = ((code, max(names, key=names.count)) for code, names in said.items())
    return tuple(
        (code, name)
        for code, name in commonest
        if 4 * said[code].count(name) >= 3 * len(said[code])
    )
