"""The messages about what was left out."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from hypnea import left_out as reasons
from hypnea.left_out import LeftOut
from hypnea.messages import Message, count_nouns, join_words
from hypnea.result_parts import POSSIBLE, SEVERITIES

CAUSES = {
    reasons.RESTLESS: "in restless breathing",
    reasons.HELD_BREATH: "taken for a held breath",
    reasons.MOUTH_BREATHING: "taken for mouth breathing",
    reasons.POOR_SIGNAL: "during a movement or in a poor signal",
    reasons.SILENT_SENSOR: "taken for a sensor that fell off",
    reasons.NO_DIP: "with no desaturation",
    reasons.UNCONFIRMED: "with no SpO2 to confirm a desaturation",
    reasons.NETWORK_ALONE: "that the network found, with no fall in SpO2",
    reasons.PLUNGE: "too sudden for blood",
    reasons.NOISE: "in a noisy signal",
    reasons.BESIDE_GAP: "beside a gap in the signal",
    reasons.FROZEN: "was frozen",
    reasons.NO_READING: "gave nothing that could be trusted",
    reasons.STAGED_AWAKE: "was high while the pulse was staged as wake",
    reasons.OXYGEN: "may have been hidden by oxygen",
}
SENSOR_NAMES = {
    "spo2": "SpO2",
    "dips": "dips",
    "airflow": "airflow",
    "belts": "the belts",
    "ecg": "the ECG",
    "co2": "CO2",
}
FINDING_NAMES = {
    **{band: f"{band} sleep apnea" for band in SEVERITIES},
    "deep_desaturation": "a deep desaturation",
    "long_apnea": "a long apnea",
    "central_predominant": "mostly central apnea",
}


def name_findings(not_excluded: Sequence[str]) -> str:
    """Of the bands, only the worst needs naming."""
    bands = [finding for finding in not_excluded if finding in SEVERITIES]
    milder_bands = bands[:-1]
    named = [finding for finding in not_excluded if finding not in milder_bands]
    return join_words([FINDING_NAMES.get(one, one.replace("_", " ")) for one in named])


def warn_not_excluded(
    not_excluded: Sequence[str], causes: Sequence[LeftOut], ahi: float
) -> Message:
    text = f"Not excluded: {name_findings(not_excluded)}. The figures leave out {describe(causes)}."
    return Message(
        "not_excluded",
        text,
        findings=not_excluded,
        reasons=list(dict.fromkeys(one.reason for one in causes)),
        highest_ahi=ahi,
    )


def ask_about(group: Sequence[LeftOut]) -> Message:
    """The reason of a review item, for things of one kind and reason."""
    first = group[0]
    text = f"The figures leave out {describe(group)}."
    nadir = None if first.nadir is None else _find_lowest(group)
    return Message(
        "left_out", text, kind=first.kind, reason=first.reason, times=len(group), nadir=nadir
    )


def ask_about_set_aside(group: Sequence[LeftOut]) -> Message:
    kinds = dict(Counter(one.kind for one in group).most_common())
    causes = list(dict.fromkeys(one.reason for one in group))
    return Message(
        "events_set_aside", f"Not counted: {describe(group)}.", kinds=kinds, reasons=causes
    )


def describe(left_out: Sequence[LeftOut]) -> str:
    """One phrase for each sort of thing and its reason. Apneas and hypopneas are one sort."""
    by_sort_and_reason = defaultdict(list)
    for one in left_out:
        sort = "event" if one.is_breathing_event else one.kind
        by_sort_and_reason[sort, one.reason].append(one)
    return join_words([_describe_alike(group) for group in by_sort_and_reason.values()])


def _describe_alike(group: Sequence[LeftOut]) -> str:
    first = group[0]
    cause = CAUSES[first.reason]
    if first.is_breathing_event:
        return f"{count_nouns(len(group), _name_events(group))} {cause}"
    if first.nadir is not None:
        return f"{count_nouns(len(group), 'fall')} in SpO2 (to {_find_lowest(group):.0f}%) {cause}"
    minutes = max(1, round(sum(one.duration for one in group) / 60))
    return f"{minutes} min in which {SENSOR_NAMES[first.kind]} {cause}"


def _name_events(group: Sequence[LeftOut]) -> str:
    kind = group[0].kind
    if any(one.kind != kind for one in group):
        return "event"
    return "possible event" if kind == POSSIBLE else kind.replace("_", " ")


def _find_lowest(dips: Sequence[LeftOut]) -> float:
    return min(dip.nadir for dip in dips if dip.nadir is not None)


def tally(left_out: Sequence[LeftOut]) -> Iterator[Message]:
    """Say how much was left out, whether or not it could change the answer."""
    if dips := [one for one in left_out if one.nadir is not None]:
        nadir = _find_lowest(dips)
        if len(dips) == 1:
            subject = f"One fall in SpO2, to {nadir:.0f}%, was"
        else:
            subject = f"{len(dips)} falls in SpO2, the lowest to {nadir:.0f}%, were"
        text = f"{subject} discarded as artefact and left out of every index."
        yield Message("dips_discarded", text, dips=len(dips), nadir=nadir)
    if times := sum(one.reason == reasons.MOUTH_BREATHING for one in left_out):
        text = (
            f"The cannula went quiet {count_nouns(times, 'time')} with no change in the belts or "
            "SpO2, which was taken as mouth breathing and not counted."
        )
        yield Message("mouth_breathing", text, times=times)
