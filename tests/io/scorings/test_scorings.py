from datetime import datetime

import numpy as np
import pyedflib
import pytest
from edf_files import build, make_night, stamp

from hypnea.errors import InputError
from hypnea.io import Scoring, read_scoring, write_nsrr_xml
from hypnea.result_parts import RESPIRATORY_KINDS, Event

STAGES = [0, 0, 1, 1, 2, 2, 3, -1]
EVENTS = (Event("obstructive_apnea", 70.5, 12, 1), Event("hypopnea", 130, 9.5, 1))


def nsrr(*events):
    rows = "".join(
        f"<ScoredEvent><EventType>{group}</EventType><EventConcept>{concept}</EventConcept>"
        f"<Start>{start}</Start><Duration>{duration}</Duration></ScoredEvent>"
        for group, concept, start, duration in events
    )
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f"{declaration}\n<PSGAnnotation><ScoredEvents>{rows}</ScoredEvents></PSGAnnotation>"


NSRR_STAGES = [
    ("", "Recording Start Time", 0, 240),
    ("Stages|Stages", "Wake|0", 0, 60),
    *[("Stages|Stages", f"Stage {n} sleep|{n}", 30 + 30 * n, 30) for n in (1, 2, 3, 4)],
    ("Stages|Stages", "REM sleep|5", 180, 30),
    ("Stages|Stages", "Unscored|9", 210, 30),
]
AROUSAL = ("Arousals|Arousals", "Arousal|Arousal ()", 80, 3)
NSRR = nsrr(
    *NSRR_STAGES,
    ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 130, 9.5),
    ("Respiratory|Respiratory", "Obstructive apnea|Obstructive Apnea", 70.5, 12),
    AROUSAL,
)
PROFUSION = f"""<CMPStudyConfig><EpochLength>30</EpochLength>
<ScoredEventSettings><ScoredEventSetting><Name>Central Apnea</Name></ScoredEventSetting>
</ScoredEventSettings><ScoredEvents>
<ScoredEvent><Name>Obstructive Apnea</Name><Start>70.5</Start><Duration>12</Duration></ScoredEvent>
<ScoredEvent><Name>Hypopnea</Name><Start>130</Start><Duration>9,5</Duration></ScoredEvent>
</ScoredEvents><SleepStages>{"".join(f"<SleepStage>{code}</SleepStage>" for code in "00123459")}
</SleepStages></CMPStudyConfig>"""
NAMES = ("W", "W", "N1", "N2", "N3", "N3", "R", "?")
MARKS = [(30 * n + 0.37, 30, f"Sleep stage {name}") for n, name in enumerate(NAMES)] + [
    (70.5, 12, "Obstructive Apnea"),
    (70.5, 12, "Obstructive Apnea"),
    (99, 0, '"mum says central apnea, café'),
    (130, 9.5, "Obstructive Hypopnea"),
]
TSV = "onset\tduration\tdescription\n" + "".join("{}\t{}\t{}\n".format(*mark) for mark in MARKS)


def assert_is_the_scoring(scoring):
    assert scoring.stages.dtype == np.int8
    assert scoring.stages.tolist() == STAGES
    assert scoring.events == EVENTS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [NSRR, PROFUSION, TSV], ids=["NSRR", "Profusion", "NCH"])
def test_each_format_gives_the_same_scoring(text, encoding):
    assert_is_the_scoring(read_scoring(text.encode(encoding)))


def test_annotations_that_pyedflib_wrote_are_read_and_lined_up(tmp_path):
    path = tmp_path / "a.edf"
    with pyedflib.EdfWriter(str(path), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
        writer.setStartdatetime(datetime(2025, 3, 6, 22, 1))
        for mark in MARKS:
            writer.writeAnnotation(*mark)
    assert_is_the_scoring(read_scoring(path))
    later = read_scoring(path, start=datetime(2025, 3, 6, 22))
    assert later.stages.tolist() == [-1, -1, *STAGES]
    assert later.events[0].onset == 130.5


def test_annotations_among_signals_count_from_the_first_sample():
    notes = stamp(np.arange(240) + 0.25)
    for record, (onset, duration, name) in enumerate(MARKS):
        notes[record] += f"+{onset + 0.25}\x15{duration}\x14{name}\x14\0".encode("latin-1")
    notes[50] += b"\xfe\x14broken\x15\0"
    assert_is_the_scoring(read_scoring(build([make_night(240)["spo2"]], notes=notes)))


def test_a_public_hypnogram_equals_pyedflibs(shared_data):
    path = shared_data / "files" / "SC4001EC-Hypnogram.edf"
    with pyedflib.EdfReader(str(path)) as oracle:
        _, durations, names = oracle.readAnnotations()
    codes = [{"W": 0, "1": 1, "2": 1, "3": 2, "4": 2, "R": 3, "?": -1}[name[-1]] for name in names]
    scoring = read_scoring(path)
    np.testing.assert_array_equal(scoring.stages, np.repeat(codes, (durations // 30).astype(int)))
    assert scoring.events is None


def test_other_epoch_lengths_are_brought_to_30_s():
    text = PROFUSION.replace("<EpochLength>30", "<EpochLength>60")
    assert read_scoring(text.encode()).stages.tolist() == np.repeat(STAGES, 2).tolist()


@pytest.mark.parametrize("onset", ["1,230", "1,230.0", "1 230", "1.230,0", "1230,0", "1.23e3"])
def test_thousands_may_be_grouped(onset):
    assert read_scoring(f"{TSV}{onset}\t10\tHypopnea".encode()).events[-1].onset == 1230


def test_unsure_means_what_the_cohort_says():
    text = nsrr(("Respiratory|Respiratory", "Unsure|Unsure", 5, 10)).encode()
    assert read_scoring(text, cohort="CHAT").events[0].kind == "mixed_apnea"
    assert read_scoring(text, cohort="mesa").events[0].kind == "hypopnea"
    with pytest.raises(InputError, match="--cohort chat"):
        read_scoring(text)


def test_a_night_that_was_only_staged_is_not_a_night_with_no_events():
    assert read_scoring(nsrr(*NSRR_STAGES).encode()).events is None
    assert read_scoring(nsrr(*NSRR_STAGES, AROUSAL).encode()).events == ()


KINDS = (*RESPIRATORY_KINDS, "desaturation", "artefact")
EVERY_KIND = tuple(Event(kind, n / 3, 10.1, n / 7) for n, kind in enumerate(KINDS))


@pytest.mark.parametrize("events", [EVERY_KIND, (), None])
@pytest.mark.parametrize("stages", [np.int8(STAGES), None])
def test_a_written_scoring_reads_back_equal(tmp_path, stages, events):
    write_nsrr_xml(tmp_path / "a.xml", Scoring(stages, events), 240)
    scoring = read_scoring(tmp_path / "a.xml")
    np.testing.assert_equal(scoring.stages, stages)
    assert scoring.events == events


ENTITIES = (
    '<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><PSGAnnotation>&b;</PSGAnnotation>'
)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ENTITIES.encode(), "entities"),
        (ENTITIES.encode("utf-16"), "entities"),
        (NSRR[:-30].encode(), "not well-formed"),
        (b"<html/>", "kind 'html'"),
        (b"a,b\n1,2\n", "onset, duration and description"),
        (NSRR.replace("70.5", "soon").encode(), "'soon'.*event 10"),
        (TSV.replace("9.5", "-9").encode(), "'-9' at line 13"),
        (nsrr(("Stages|Stages", "Wake|0", 0, 1e15)).encode(), "limit of 168 h"),
        (build([], notes=stamp(range(9)), duration=0)[:-7], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_scoring_that_cannot_be_trusted_is_refused(content, words):
    with pytest.raises(InputError, match=words):
        read_scoring(content)
