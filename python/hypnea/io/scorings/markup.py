"""Scorings in XML: the NSRR's, Compumedics Profusion's and Philips Sleepware's (RML)."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hypnea.errors import InputError
from hypnea.io.scorings.names import NUMBERED, STAGES, understand
from hypnea.io.scorings.sheet import Mark, Sheet, to_mark
from hypnea.io.text import fold, parse_number, quote
from hypnea.result_parts import EPOCH_S

ROOTS = ("psgannotation", "cmpstudyconfig", "patientstudy")


def read_xml(text: str, name: str) -> Sheet:
    root = _parse(text, name)
    if root.tag == "patientstudy":
        return _read_rml(root, name)
    marks = list(_list_scored_events(root, name))
    stated = root.findtext("epochlength", "").strip() or str(EPOCH_S)
    if not (epoch_s := parse_number(stated)) > 0:
        raise InputError(
            f"The EpochLength of {name} is {quote(stated)}: set it in seconds.", code="file_damaged"
        )
    for index, stage in enumerate(root.iter("sleepstage")):
        code = (stage.text or "").strip()
        marks.append(Mark(index * epoch_s, epoch_s, _name_coded(code, code), group="stage"))
    # Any mark but a stage shows that someone scored events, even if none was respiratory.
    has_events = any(
        mark.group != "stage" and understand(mark.name) not in STAGES for mark in marks
    )
    reviewed = {"true": True, "false": False}.get(fold(root.findtext("reviewed", "")))
    if root.find("reviewed") is None and root.findtext("softwareversion") == "hypnea":
        # Release 0.1.0 wrote no mark, but only its automatic scoring is ever unsure of an event.
        reviewed = False if any(mark.confidence < 1 for mark in marks) else None
    ahi, age_years = (parse_number(root.findtext(tag, "")) for tag in ("ahi", "ageyears"))
    return Sheet(
        name,
        marks,
        has_events or fold(root.findtext("eventsscored", "")) == "true" or None,
        reviewed=reviewed,
        ahi=ahi if ahi >= 0 else None,
        age_years=age_years if age_years >= 0 else None,
    )


def _list_scored_events(root: Element, name: str) -> Iterator[Mark]:
    for number, event in enumerate(root.iter("scoredevent"), 1):
        fields = {child.tag: (child.text or "").strip() for child in event}
        concept = fields.get("eventconcept") or fields.get("name", "")
        if fold(concept).startswith("recordingstart"):
            continue
        if group := _to_group(fields.get("eventtype", "")):
            code = concept.rpartition("|")[2]
            concept = _name_coded(code, concept) if group == "stage" else concept
        start, where = fields.get("start", ""), f"event {number} of {name}"
        mark = to_mark(concept, parse_number(start), fields.get("duration", ""), start, where)
        confidence = parse_number(fields.get("confidence", ""))
        yield mark._replace(group=group, confidence=confidence if 0 <= confidence <= 1 else 1.0)


def _to_group(family: str) -> str:
    folded = fold(family)
    if folded.startswith("stages"):
        return "stage"
    return "" if not folded or re.search("resp|pnea", folded) else "other"


def _name_coded(code: str, name: str) -> str:
    """Codes beyond those of the stages are for movement and for what was not scored."""
    if not re.fullmatch(r"-?\d{1,3}(\.0+)?", code):
        return name
    if (number := f"{float(code):g}") in NUMBERED:
        return f"Stage {number}"
    return name if understand(name) in STAGES else "Unscored"


def _read_rml(root: Element, name: str) -> Sheet:
    marks = []
    for number, event in enumerate(root.iter("event"), 1):
        kind, start = event.get("Type", ""), event.get("Start", "")
        where = f"event {number} of {name}"
        mark = to_mark(kind, parse_number(start), event.get("Duration", ""), start, where)
        marks.append(mark._replace(group=_to_group(event.get("Family", ""))))
    has_events = any(not mark.group for mark in marks)
    ends_s = [parse_number(root.findtext(".//session/duration", ""))]
    ends_s += [mark.onset + mark.duration for mark in marks if not mark.group]
    # The file may hold the machine's staging beside the user's, and each by several sets of rules.
    parents = [*root.iterfind(".//userstaging//stage/.."), *root.iterfind(".//stage/..")]
    tracks = [parent.findall("stage") for parent in parents]
    track = next((t for t in tracks if any(s.get("Type") != "NotScored" for s in t)), [])
    for number, stage in enumerate(track, 1):
        start, where = stage.get("Start") or "?", f"stage {number} of {name}"
        mark = to_mark("Unscored", parse_number(start), 0.0, start, where)
        marks.append(mark._replace(name=stage.get("Type", ""), group="stage"))
    # A stage is listed only where it changes, so the last one runs to the session's end.
    if track:
        last, end_s = max(marks[-len(track) :]), max([0.0, *ends_s])
        if end_s > last.onset + EPOCH_S:
            marks.append(last._replace(onset=end_s - EPOCH_S))
    origin = None
    with suppress(ValueError):
        origin = datetime.fromisoformat(root.findtext(".//recordingstart", "").strip()[:19])
    return Sheet(name, marks, has_events or None, origin and origin.replace(tzinfo=None))


def _parse(text: str, name: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError(
            f"{name} declares XML entities, which can expand without limit: remove its DOCTYPE.",
            code="format_not_supported",
        )
    try:
        # The text is decoded already, and editors leave a declaration that no longer fits it.
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(
            f"{name} is not well-formed XML ({error}): export it again.", code="file_damaged"
        ) from error
    found = root.tag
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    if root.tag not in ROOTS:
        raise InputError(
            f"{name} is XML of the kind {quote(found)}: give NSRR XML (PSGAnnotation), "
            "Profusion XML (CMPStudyConfig) or Philips RML (PatientStudy).",
            code="format_not_supported",
        )
    return root
