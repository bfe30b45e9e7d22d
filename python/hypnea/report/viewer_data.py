"""The data that the report's viewer draws, packed small."""

import base64
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from hypnea.detection.timeline import stand_in_for
from hypnea.interpret.review import find_events, find_set_aside
from hypnea.messages import Message
from hypnea.recording import Signal
from hypnea.report import traces, wording
from hypnea.result import Result
from hypnea.result_parts import EPOCH_S, POSSIBLE, RESPIRATORY_KINDS, Event, Explanation, ReviewItem
from hypnea.revision.apply import list_seemed_awake

GAP = -32768
BUDGET_BYTES = 4_400_000
EXACT_STEPS = {"spo2": 0.1, "pulse": 0.5, "beats": 2, "co2": 0.1, "position": 1}
# Waveforms are rounded to about a pixel at a high gain, and more coarsely if the page is too large.
WAVEFORM_LEVELS = (512, 128, 64, 32)
HEAT_STEP = 1 / 32
ASK = Message(
    "possible_event",
    "Airflow falls here, with no desaturation. It is not counted: most such falls are normal.",
)


def pack_viewer_data(result: Result) -> dict[str, Any]:
    explanations = traces.rank_explanations(result)
    heatmaps = [
        {
            "name": traces.name_explanation(e),
            "role": e.channel,
            "unasked": traces.is_shown_unasked(e),
            "signed": e.method == "deep-shap",
            **_pack(traces.heat(e), HEAT_STEP),
        }
        for e in explanations
    ]
    rejected = traces.spread_rejected(result)
    # A sensor that was rejected throughout has no cleaned signal, and is drawn all the same.
    blank = {
        role: replace(one, values=one.values * np.nan)
        for role, one in rejected.items()
        if role not in result.signals
    }
    drawn = traces.drawable_signals(replace(result, signals={**blank, **result.signals}))
    for levels in WAVEFORM_LEVELS:
        signals = [
            _pack_signal(role, signal, rejected.get(role), levels) for role, signal in drawn.items()
        ]
        packed = [*signals, *heatmaps, *filter(None, (signal["rejected"] for signal in signals))]
        if sum(len(series["packed"]) for series in packed) <= BUDGET_BYTES:
            break
    seemed_awake = set(list_seemed_awake(result))
    set_aside = {
        stand_in_for(event): {"was": event.kind, "seemedAwake": event in seemed_awake}
        for event in result.set_aside_events
    }
    events = (*result.events, *result.possible_events, *set_aside)
    places = {event: index for index, event in enumerate(events)}
    return {
        "duration": max(float(result.duration), 1),
        "start": wording.start_seconds(result),
        "lights": wording.find_lights(result),
        "stages": _pack_stages(result),
        "kinds": {
            kind: {"name": name, "colour": colour}
            for kind, (name, colour) in wording.EVENT_STYLES.items()
        },
        "respiratoryKinds": RESPIRATORY_KINDS,
        "events": [
            _pack_span(e.kind, e.onset, e.duration)
            | {"confidence": float(e.confidence), "sure": wording.state_confidence(e.confidence)}
            | set_aside.get(e, {})
            for e in events
        ],
        "spans": _pack_other_spans(result),
        "signals": signals,
        "heatmaps": heatmaps,
        "review": [
            _pack_span(item.kind, item.onset, item.duration)
            | {
                "reason": item.reason,
                "code": item.code,
                "events": [places[event] for event in _find_subjects(item, result)],
                "heatmap": _choose_heatmap(item, explanations),
            }
            for item in list_queue(result)
        ],
    }


def list_queue(result: Result) -> list[ReviewItem]:
    """The review items, and then each possible event, so that one key accepts it."""
    possible = result.possible_events
    return [*result.review, *(ReviewItem(e.onset, e.duration, 0, ASK, POSSIBLE) for e in possible)]


def _find_subjects(item: ReviewItem, result: Result) -> list[Event]:
    if item.kind == POSSIBLE:
        return [event for event in result.possible_events if event.onset == item.onset]
    return [*find_events(item, result.events), *map(stand_in_for, find_set_aside(item, result))]


def _pack_stages(result: Result) -> dict[str, Any] | None:
    if result.stages is None:
        return None
    return {
        "epoch": EPOCH_S,
        "names": wording.STAGE_LABELS,
        "rows": wording.STAGE_ROWS,
        "labels": traces.list_drawn_stages(result.stages, result).tolist(),
        "confidence": [wording.state_confidence(c) for c in result.stages.confidence.tolist()],
    }


def _pack_span(kind: str, onset: float, duration: float) -> dict[str, Any]:
    return {"kind": kind, "onset": float(onset), "duration": float(duration)}


def _pack_other_spans(result: Result) -> list[dict[str, Any]]:
    """Periodic breathing, and what an earlier review marked."""
    periodic = result.breathing.periodic_breathing if result.breathing else ()
    return [
        *(_pack_span("periodic", *span) for span in periodic),
        *(
            _pack_span(change.action, change.onset, change.duration)
            for change in (result.revision.changes if result.revision else ())
            if change.action in ("awake", "asleep", "unusable")
        ),
    ]


def _choose_heatmap(item: ReviewItem, explanations: list[Explanation]) -> str | None:
    """Return the name of the heatmap whose target the item is about."""
    target = item.values.get("subject") if item.kind == "other" else "apnea"
    target = {"respiratory": "apnea"}.get(str(target), target)
    target = "desaturation" if item.kind == "dip" else target
    return next((traces.name_explanation(e) for e in explanations if e.target == target), None)


def _pack_signal(role: str, signal: Signal, rejected: Signal | None, levels: int) -> dict[str, Any]:
    is_blank = rejected is not None and np.isnan(signal.values).all()
    low, high = traces.axis_range(role, (rejected if rejected and is_blank else signal).values)
    step = EXACT_STEPS.get(role, max(high - low, abs(high) / 100) / levels)
    return {
        "role": role,
        "name": wording.name_signal(role),
        "unit": wording.UNITS.get(role, ""),
        "low": low,
        "high": high,
        "rows": [name for _, name in signal.names],
        "rejected": rejected and _pack(rejected, step),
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
