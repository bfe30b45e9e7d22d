"""What the figure and the report draw: each signal's scale, and which heatmap lies over it."""

import math

import numpy as np

from hypnea.arrays import Floats, Integers
from hypnea.recording import ALL_ROLES, Signal
from hypnea.report.lookups import find_lights
from hypnea.report.names import name_model
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, STAGE_NAMES, UNSCORABLE, WAKE, Explanation, Stages

METHOD_NAMES = {"grad-cam": "Grad-CAM", "seg-grad-cam": "Seg-Grad-CAM", "deep-shap": "DeepSHAP"}
TARGET_NAMES = {"ahi": "AHI", "rem": "REM sleep", "light": "light sleep", "deep": "deep sleep"}


def drawable_signals(result: Result) -> dict[str, Signal]:
    """Return the signals in the order of a sleep study. A result read from JSON has none."""
    roles = [role for role in ALL_ROLES if role in result.signals]
    roles += [role for role in result.signals if role not in ALL_ROLES]
    drawn = {role: result.signals[role] for role in roles if len(result.signals[role].values)}
    if "position" in drawn:
        drawn["position"] = _to_rows(drawn["position"])
    return drawn


def list_drawn_stages(stages: Stages, result: Result) -> Integers:
    """Outside the lights nobody was staged, so that time is not drawn as wake."""
    off_s, on_s = find_lights(result) or (0, math.inf)
    middles_s = EPOCH_S * (np.arange(len(stages.labels)) + 0.5)
    is_outside = (middles_s < off_s) | (middles_s >= on_s)
    return np.where(is_outside & (stages.labels == WAKE), UNSCORABLE, stages.labels)


def spread_rejected(result: Result) -> dict[str, Signal]:
    """Return what cleaning rejected as whole signals, which are NaN everywhere else."""
    signals = {}
    for role, rejected in result.rejected.items():
        rate = rejected.values.shape[1]
        rows = np.full((math.ceil(result.duration), rate), np.nan, dtype=np.float32)
        rows[rejected.seconds] = rejected.values
        signals[role] = Signal(rows.ravel(), float(rate))
    return signals


def _to_rows(position: Signal) -> Signal:
    """Give each position that occurs a row, numbered from 0, and a name for it."""
    has_code = np.isfinite(position.values)
    codes = np.unique(position.values[has_code])
    rows = np.where(has_code, codes.searchsorted(position.values), np.nan)
    names = dict(position.names)
    labels = (names.get(code, f"code {code:g}") for code in codes.tolist())
    return Signal(rows.astype(np.float32), position.rate, names=tuple(enumerate(labels)))


def axis_range(role: str, values: Floats) -> tuple[float, float]:
    """Return one scale for the whole night, so that amplitudes compare across it."""
    finite = values[np.isfinite(values)]
    if role == "spo2":  # From a multiple of 5, and from 85% at the highest.
        return 5 * math.floor(finite.min(initial=89) / 5), 100
    if not len(finite):
        return 0, 1
    if role == "position":
        return -0.5, float(finite.max()) + 0.5
    if role in ("pulse", "beats", "co2"):
        return 10 * math.floor(finite.min() / 10), 10 * math.floor(finite.max() / 10) + 10
    if role == "snore":
        low, high = np.percentile(finite, (0.1, 99.9))
        return float(low), float(high if high > low else low + 1)
    if role == "ecg":
        low, high = np.percentile(finite, (0.2, 99.8))
        return min(1.3 * float(low), -0.4), max(1.3 * float(high), 1.2)
    reach = max(1.25 * float(np.percentile(np.abs(finite), 99)), 0.5)
    return -reach, reach


def rank_explanations(result: Result) -> list[Explanation]:
    """Put first what explains the headline, then other AHIs, then events, then stages."""
    return sorted(
        (explanation for explanation in result.explanations if len(explanation.values)),
        key=lambda e: (e.model != result.headline, e.target != "ahi", e.target in STAGE_NAMES),
    )


def is_shown_unasked(explanation: Explanation) -> bool:
    """A stage's heatmap, among those of breathing, would be taken for a sign of apnea."""
    return explanation.target not in STAGE_NAMES


def name_explanation(explanation: Explanation) -> str:
    target = TARGET_NAMES.get(explanation.target, explanation.target)
    method = METHOD_NAMES.get(explanation.method, explanation.method)
    return f"{name_model(explanation.model)}: {target} ({method})"


def heat(explanation: Explanation) -> Signal:
    """Return the shading: 0 to 1 for Grad-CAM; -1 to 1 for DeepSHAP, summed over each second."""
    values, rate = np.nan_to_num(explanation.values), explanation.rate
    if explanation.method != "deep-shap":
        return Signal(values, rate)
    step = max(1, round(rate))
    sums = np.add.reduceat(values, np.arange(0, len(values), step))
    # If nearly every second has nothing, the largest sets the scale.
    full_scale = np.percentile(np.abs(sums), 99.5) or np.abs(sums).max() or 1
    return Signal(np.clip(sums / full_scale, -1, 1), rate / step)
