"""Events and stages for other viewers: EDF+ annotations and NSRR XML."""

from collections.abc import Iterator
from datetime import datetime, time
from itertools import groupby
from pathlib import Path

import numpy as np

from hypnea.arrays import paint_spans
from hypnea.detection.timeline import select_respiratory
from hypnea.files import atomic_path
from hypnea.io import Scoring, write_nsrr_xml
from hypnea.io.edf.writer import ANONYMOUS_START, check_complete
from hypnea.io.scorings.own import list_own_marks
from hypnea.report import lookups
from hypnea.result import Result
from hypnea.result_parts import DEEP, EPOCH_S, LIGHT, REM, UNSCORABLE, WAKE

# Light sleep is N1 and N2 together. Viewers know no such stage, so it takes the commoner's name.
STAGE_TEXTS = {
    UNSCORABLE: "Sleep stage ?",
    WAKE: "Sleep stage W",
    LIGHT: "Sleep stage N2",
    DEEP: "Sleep stage N3",
    REM: "Sleep stage R",
}
EVENT_TEXTS = {
    "obstructive_apnea": "Obstructive apnea",
    "central_apnea": "Central apnea",
    "mixed_apnea": "Mixed apnea",
    "apnea": "Apnea",
    "hypopnea": "Hypopnea",
    "respiratory": "Respiratory event",
    "desaturation": "Oxygen desaturation",
    "artefact": "Artefact",
}


def write_annotations(result: Result, path: Path) -> None:
    import pyedflib

    annotations = sorted(_list_annotations(result))
    clock = (result.start_time or time()).replace(microsecond=0, tzinfo=None)
    with atomic_path(path) as temporary:
        with pyedflib.EdfWriter(str(temporary), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setStartdatetime(datetime.combine(ANONYMOUS_START, clock))
            writer.setEquipment("hypnea")
            for annotation in annotations:
                writer.writeAnnotation(*annotation)
        check_complete(temporary, len(annotations))  # With no signals, each takes a record.


def write_xml(result: Result, path: Path) -> None:
    write_nsrr_xml(path, _to_scoring(result), result.duration, result.start_time)


def _to_scoring(result: Result) -> Scoring:
    labels = None if result.stages is None else result.stages.labels
    age_years = lookups.age_years(result)
    if result.revision is None:
        return Scoring(labels, result.events, reviewed=False, age_years=age_years)
    # With no stages to hold them, spans awake can only be given as unscored.
    unscored_actions = ("unusable", "awake") if labels is None else ("unusable",)
    unscored = tuple(
        (change.onset, change.onset + change.duration)
        for change in result.revision.changes
        if change.action in unscored_actions
    )
    if labels is not None:
        # The reviewer let these events stand, and whoever reads the file drops those in wake.
        events = select_respiratory(result.events)
        epochs = ((event.onset / EPOCH_S, event.end / EPOCH_S) for event in events)
        has_event = paint_spans(epochs, len(labels))
        labels = np.where(has_event & (labels <= WAKE), LIGHT, labels).astype(np.int8)
    return Scoring(labels, result.events, result.reviewed, result.ahi, unscored, age_years)


def _list_annotations(result: Result) -> Iterator[tuple[float, float, str]]:
    scoring = _to_scoring(result)
    # These also keep a night with no findings from becoming a file with no records.
    yield from list_own_marks(scoring, result.duration)
    for event in result.events:
        yield event.onset, event.duration, EVENT_TEXTS[event.kind]
    if result.findings is not None:
        for name, spans in result.findings.positions.items():
            yield from ((start, stop - start, f"Body position {name}") for start, stop in spans)
    if scoring.stages is None:
        return
    onset = 0
    for label, run in groupby(scoring.stages.tolist()):
        duration = EPOCH_S * len(list(run))
        yield onset, min(duration, result.duration - onset), STAGE_TEXTS[label]
        onset += duration
