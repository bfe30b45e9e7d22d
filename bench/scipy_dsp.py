"""hypnea's filters as one would write them with SciPy, for the rival pipeline.

They bridge gaps instead of filtering each run alone, which is cheaper and differs only near gaps.
"""

from fractions import Fraction

import numpy as np
from scipy import ndimage, signal


def _kaiser_taps(rate_hz, pass_hz, stop_hz, attenuation_db):
    count, beta = signal.kaiserord(attenuation_db, (stop_hz - pass_hz) / (rate_hz / 2))
    taps = signal.firwin(count | 1, (pass_hz + stop_hz) / 2, window=("kaiser", beta), fs=rate_hz)
    return taps.astype(np.float32)


def fir(values, taps):
    gaps, bridged = _bridge(values)
    padded = np.pad(bridged, len(taps) // 2, mode="edge")
    out = signal.oaconvolve(padded, np.asarray(taps, dtype=np.float32), mode="valid")
    out[gaps] = np.nan
    return out


def resample(values, rate_hz, new_rate_hz, *, pass_hz=None, stop_hz=None, attenuation_db=80):
    gaps, bridged = _bridge(values)
    up, down = Fraction(new_rate_hz / rate_hz).limit_denominator(1000).as_integer_ratio()
    stop_hz = min(stop_hz or np.inf, rate_hz / 2, new_rate_hz / 2)
    taps = _kaiser_taps(up * rate_hz, pass_hz or 0.8 * stop_hz, stop_hz, attenuation_db)
    out = fir(bridged, taps) if up == down else signal.resample_poly(bridged, up, down, window=taps)
    out = out[: round(len(gaps) * up / down)]
    if gaps.any():
        out[gaps[np.arange(len(out)) * down // up]] = np.nan
    return out


class Resampler:
    """SciPy cannot resample in pieces, so this gathers them."""

    def __init__(self, size, rate_hz, new_rate_hz, pass_hz, stop_hz, attenuation_db):
        self.rate_hz, self.new_rate_hz, self.pieces = rate_hz, new_rate_hz, []
        self.band = {"pass_hz": pass_hz, "stop_hz": stop_hz, "attenuation_db": attenuation_db}

    def add(self, piece):
        self.pieces.append(piece)

    @property
    def values(self):
        return resample(np.concatenate(self.pieces), self.rate_hz, self.new_rate_hz, **self.band)


def moving_mean(values, before, after):
    values, window = np.asarray(values, dtype=np.float32), _window(before, after)
    valid = np.isfinite(values)
    sums = ndimage.uniform_filter1d(np.where(valid, values, 0), mode="constant", **window)
    shares = ndimage.uniform_filter1d(valid.astype(np.float32), mode="constant", **window)
    return sums / np.where(shares > 1e-7, shares, np.float32(np.nan))


def moving_max(values, before, after):
    filled = np.fmax(np.asarray(values, dtype=np.float32), -np.inf)
    out = ndimage.maximum_filter1d(filled, mode="nearest", **_window(before, after))
    out[out == -np.inf] = np.nan
    return out


def moving_min(values, before, after):
    return -moving_max(-np.asarray(values, dtype=np.float32), before, after)


def moving_quantile(values, before, after, quantile):
    values = np.asarray(values, dtype=np.float32)
    valid = np.isfinite(values)
    if not valid.any():
        return values.copy()
    out = ndimage.percentile_filter(values[valid], 100 * quantile, **_window(before, after))
    return out if valid.all() else out[np.maximum(np.cumsum(valid) - 1, 0)]


def _window(before, after):
    size = before + after + 1
    return {"size": size, "origin": before - size // 2}


def _bridge(values):
    values = np.asarray(values, dtype=np.float32)
    gaps = np.isnan(values)
    if gaps.any() and not gaps.all():
        values = values.copy()
        edges = np.flatnonzero(~gaps & (np.roll(gaps, 1) | np.roll(gaps, -1)))
        values[gaps] = np.interp(np.flatnonzero(gaps), edges, values[edges])
    return gaps, values


REPLACEMENTS = (fir, resample, moving_mean, moving_max, moving_min, moving_quantile)
