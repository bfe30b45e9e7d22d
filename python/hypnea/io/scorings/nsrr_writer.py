"""Write a scoring as NSRR XML."""

from datetime import time
from itertools import groupby
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from hypnea.files import StrPath, atomic_path
from hypnea.io.scorings.scoring import UNSCORED_SPAN, Scoring
from hypnea.result_parts import DEEP, EPOCH_S, LIGHT, REM, UNSCORABLE, WAKE

# Light sleep is stages 1 and 2 together, and takes the name of the commoner.
STAGE_CONCEPTS = {
    UNSCORABLE: "Unscored|9",
    WAKE: "Wake|0",
    LIGHT: "Stage 2 sleep|2",
    DEEP: "Stage 3 sleep|3",
    REM: "REM sleep|5",
}
EVENT_CONCEPTS = {
    "obstructive_apnea": "Obstructive apnea|Obstructive Apnea",
    "central_apnea": "Central apnea|Central Apnea",
    "mixed_apnea": "Mixed apnea|Mixed Apnea",
    "apnea": "Apnea|Apnea",
    "hypopnea": "Hypopnea|Hypopnea",
    "respiratory": "Respiratory event|Respiratory event",
    "desaturation": "SpO2 desaturation|SpO2 desaturation",
    "artefact": "Respiratory artifact|Respiratory artifact",
}


def write_nsrr_xml(
    path: StrPath, scoring: Scoring, duration_s: float, start_time: time | None = None
) -> None:
    """Write a file that `read_scoring` reads back equal.

    Some elements are additions to the format: an event's `Confidence`; `EventsScored`, which tells
    a night with no events from one that was only staged; and `Reviewed`, `AHI` and `AgeYears`.
    """
    root = Element("PSGAnnotation")
    SubElement(root, "SoftwareVersion").text = "hypnea"
    SubElement(root, "EpochLength").text = str(EPOCH_S)
    SubElement(root, "EventsScored").text = str(scoring.events is not None).lower()
    SubElement(root, "Reviewed").text = {True: "true", False: "false", None: ""}[scoring.reviewed]
    for tag, value in (("AHI", scoring.ahi), ("AgeYears", scoring.age_years)):
        if value is not None:
            SubElement(root, tag).text = repr(float(value))
    events = SubElement(root, "ScoredEvents")
    opening = _add(events, "", "Recording Start Time", 0, duration_s)
    SubElement(opening, "ClockTime").text = f"00.00.00 {start_time or time():%H.%M.%S}"
    for start, stop in scoring.unscored:
        _add(events, "", UNSCORED_SPAN, start, stop - start)
    for event in scoring.events or ():
        concept = EVENT_CONCEPTS[event.kind]
        element = _add(events, "Respiratory|Respiratory", concept, event.onset, event.duration)
        SubElement(element, "Confidence").text = repr(float(event.confidence))
    onset = 0
    for stage, run in groupby([] if scoring.stages is None else scoring.stages.tolist()):
        duration = EPOCH_S * len(list(run))
        _add(events, "Stages|Stages", STAGE_CONCEPTS[stage], onset, duration)
        onset += duration
    ElementTree.indent(root)
    with atomic_path(path) as temporary:
        temporary.write_bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n")


def _add(events: Element, group: str, concept: str, onset: float, duration: float) -> Element:
    event = SubElement(events, "ScoredEvent")
    SubElement(event, "EventType").text = group
    SubElement(event, "EventConcept").text = concept
    SubElement(event, "Start").text = repr(float(onset))
    SubElement(event, "Duration").text = repr(float(duration))
    return event
