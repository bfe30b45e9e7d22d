"""The data that the report's viewer draws, packed small."""

import base64
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from hypnea.detection.timeline import placeholder_for
from hypnea.interpret.review import find_events, find_set_aside
from hypnea.messages import Message
from hypnea.recording import Signal
from hypnea.report import formats, lookups, names, traces
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, POSSIBLE, RESPIRATORY_KINDS, Event, Explanation, ReviewItem
from hypnea.revision.apply import list_seemed_awake

GAP = -32768  # The code for no reading: the lowest int16.
BUDGET_BYTES = 4_400_000
EXACT_STEPS = {"spo2": 0.1, "pulse": 0.5, "beats": 2, "co2": 0.1, "position": 1}
# Waveforms are rounded to about a pixel at a high gain, and more coarsely if the page is too large.
WAVEFORM_LEVELS = (512, 128, 64, 32)
HEAT_STEP = 1 / 32
POSSIBLE_EVENT = Message(
    "possible_event",
    "Airflow falls here, with no desaturation. It is not counted: most such falls are normal.",
)


def pack_viewer_data(result: Result) -> dict[str, Any]:
    explanations = traces.rank_explanations(result)
    heatmaps = [_pack_heatmap(explanation) for explanation in explanations]
    events = _list_events(result)
    places = {event: index for index, (event, _) in enumerate(events)}
    return {
        "duration": max(float(result.duration), 1),
        "start": lookups.start_seconds(result),
        "lights": lookups.find_lights(result),
        "stages": _pack_stages(result),
        "kinds": {kind: style._asdict() for kind, style in names.EVENT_STYLES.items()},
        "respiratoryKinds": RESPIRATORY_KINDS,
        "events": [_pack_event(event) | extras for event, extras in events],
        "spans": _pack_other_spans(result),
        "signals": _pack_signals(result, BUDGET_BYTES - _count_bytes(heatmaps)),
        "heatmaps": heatmaps,
        "review": [_pack_item(item, result, places, explanations) for item in list_queue(result)],
    }


def _pack_heatmap(explanation: Explanation) -> dict[str, Any]:
    return {
        "name": traces.name_explanation(explanation),
        "role": explanation.channel,
        "unasked": traces.is_shown_unasked(explanation),
        "signed": explanation.method == "deep-shap",
        **_pack(traces.heat(explanation), HEAT_STEP),
    }


def _list_events(result: Result) -> list[tuple[Event, dict[str, Any]]]:
    """Each event that is drawn, with what the page must know of one that was set aside."""
    seemed_awake = set(list_seemed_awake(result))
    set_aside = {
        placeholder_for(event): {"was": event.kind, "seemedAwake": event in seemed_awake}
        for event in result.set_aside_events
    }
    events = (*result.events, *result.possible_events, *set_aside)
    return [(event, set_aside.get(event, {})) for event in events]


def _pack_event(event: Event) -> dict[str, Any]:
    return {
        **_pack_span(event.kind, event.onset, event.duration),
        "confidence": float(event.confidence),
        "sure": formats.state_confidence(event.confidence),
    }


def _pack_signals(result: Result, budget_bytes: int) -> list[dict[str, Any]]:
    """As finely as the budget allows."""
    rejected = traces.spread_rejected(result)
    # A sensor that was rejected throughout has no cleaned signal, and is drawn all the same.
    blank = {
        role: replace(signal, values=np.full_like(signal.values, np.nan))
        for role, signal in rejected.items()
        if role not in result.signals
    }
    drawn = traces.drawable_signals(replace(result, signals={**blank, **result.signals}))
    for levels in WAVEFORM_LEVELS:
        packed = [
            _pack_signal(role, signal, rejected.get(role), levels) for role, signal in drawn.items()
        ]
        packed_rejected = [signal["rejected"] for signal in packed if signal["rejected"]]
        if _count_bytes([*packed, *packed_rejected]) <= budget_bytes:
            break
    return packed


def _count_bytes(series: list[dict[str, Any]]) -> int:
    return sum(len(one["packed"]) for one in series)


def _pack_item(
    item: ReviewItem, result: Result, places: dict[Event, int], explanations: list[Explanation]
) -> dict[str, Any]:
    return {
        **_pack_span(item.kind, item.onset, item.duration),
        "reason": item.reason,
        "code": item.code,
        "events": [places[event] for event in _find_subjects(item, result)],
        "heatmap": _choose_heatmap(item, explanations),
    }


def list_queue(result: Result) -> list[ReviewItem]:
    """The review items, and then each possible event, so that one key accepts it."""
    possible = [
        ReviewItem(event.onset, event.duration, confidence=0, reason=POSSIBLE_EVENT, kind=POSSIBLE)
        for event in result.possible_events
    ]
    return [*result.review, *possible]


def _find_subjects(item: ReviewItem, result: Result) -> list[Event]:
    if item.kind == POSSIBLE:
        return [event for event in result.possible_events if event.onset == item.onset]
    return [*find_events(item, result.events), *map(placeholder_for, find_set_aside(item, result))]


def _pack_stages(result: Result) -> dict[str, Any] | None:
    if result.stages is None:
        return None
    return {
        "epoch": EPOCH_S,
        "names": names.STAGE_LABELS,
        "rows": names.STAGE_ROWS,
        "labels": traces.list_drawn_stages(result.stages, result).tolist(),
        "confidence": [formats.state_confidence(c) for c in result.stages.confidence.tolist()],
    }


def _pack_span(kind: str, onset: float, duration: float) -> dict[str, Any]:
    return {"kind": kind, "onset": float(onset), "duration": float(duration)}


def _pack_other_spans(result: Result) -> list[dict[str, Any]]:
    """Periodic breathing, and what an earlier review marked."""
    spans = []
    if result.breathing:
        spans += [_pack_span("periodic", *span) for span in result.breathing.periodic_breathing]
    if result.revision:
        for change in result.revision.changes:
            if change.action in ("awake", "asleep", "unusable"):
                spans.append(_pack_span(change.action, change.onset, change.duration))
    return spans


def _choose_heatmap(item: ReviewItem, explanations: list[Explanation]) -> str | None:
    """Return the name of the heatmap whose target the item is about."""
    subject = item.values.get("subject")
    if item.kind == "dip":
        target: str | None = "desaturation"
    elif item.kind == "other" and subject != "respiratory":
        target = subject
    else:
        target = "apnea"
    for explanation in explanations:
        if explanation.target == target:
            return traces.name_explanation(explanation)
    return None


def _pack_signal(role: str, signal: Signal, rejected: Signal | None, levels: int) -> dict[str, Any]:
    if rejected is not None and np.isnan(signal.values).all():
        low, high = traces.axis_range(role, rejected.values)
    else:
        low, high = traces.axis_range(role, signal.values)
    step = EXACT_STEPS.get(role, max(high - low, abs(high) / 100) / levels)
    return {
        "role": role,
        "name": names.name_signal(role),
        "unit": names.UNITS.get(role, ""),
        "low": low,
        "high": high,
        "rows": [name for _, name in signal.names],
        "rejected": None if rejected is None else _pack(rejected, step),
        **_pack(signal, step),
    }


def _pack(signal: Signal, step: float) -> dict[str, Any]:
    """Round to int16 steps, take differences, and deflate their low bytes and then their high."""
    steps = np.clip(np.round(signal.values / step), GAP + 1, -GAP - 1)
    codes = np.nan_to_num(steps, nan=GAP).astype(np.int16)
    changes = np.diff(codes, prepend=np.int16(0))
    # Interleaving the signs leaves the high bytes almost all zero.
    unsigned = ((changes << 1) ^ (changes >> 15)).astype("<i2")
    planes = unsigned.view(np.uint8).reshape(-1, 2).T.tobytes()
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = base64.b64encode(deflate.compress(planes) + deflate.flush()).decode()
    return {"rate": float(signal.rate), "step": step, "packed": packed}
