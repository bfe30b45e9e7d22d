import random
import re
from datetime import datetime, time, timedelta

import numpy as np
import pyedflib
import pytest
import scoring_files as files
from scoring_files import EVENTS, FORMATS, STAGE_WORDS, STAGES, START, clock, encode

from hypnea.errors import InputError
from hypnea.io import Scoring, read_scoring, write_nsrr_xml
from hypnea.io.scorings.own import list_own_marks
from hypnea.io.scorings.reader import is_scoring
from hypnea.result_parts import Event


def assert_is_the_night(scoring):
    assert (scoring.stages.tolist(), scoring.events) == (STAGES, EVENTS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("make", FORMATS)
def test_every_program_gives_the_same_night(make, encoding):
    contents = [text.decode().replace("\n", "\r\n").encode(encoding) for text in encode(make())]
    assert all(map(is_scoring, contents))
    for start in (None, START):
        scoring = read_scoring(contents, start=start)
        assert_is_the_night(scoring)
        assert scoring.reviewed is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", FORMATS)
def test_any_night_at_any_hour_reads_back(make, seed):
    rng = random.Random(seed)
    start = START + timedelta(seconds=rng.randrange(86400))
    words = rng.choices(["W", "N1", "N2", "N3", "R"], k=rng.choice([8, 200, 1500]))
    onsets = sorted(rng.sample(range(30 * len(words) - 60), 5))
    events = tuple(Event(rng.choice(EVENTS).kind, at, rng.randint(5, 60), 1) for at in onsets)
    scoring = read_scoring(encode(make(words, events, start)), start=start)
    assert scoring.stages.tolist() == [STAGES[STAGE_WORDS.index(word)] for word in words]
    assert scoring.events == events


@pytest.mark.parametrize(
    "make", [files.hsp, files.remlogic, files.polyman, files.rml, files.domino]
)
def test_a_scoring_in_clock_time_lines_up_with_its_recording(make):
    later = read_scoring(encode(make()), start=START - timedelta(seconds=90))
    assert later.stages.tolist() == [-1, -1, -1, *STAGES]
    assert [event.onset for event in later.events] == [event.onset + 90 for event in EVENTS]
    earlier = read_scoring(encode(make()), start=START + timedelta(seconds=150))
    assert earlier.stages.tolist() == STAGES[5:]
    assert [event.onset for event in earlier.events] == [10, 70]


def test_a_dummy_date_does_not_move_a_scoring():
    for make in (files.remlogic, files.polyman, files.rml, files.domino):
        assert_is_the_night(read_scoring(encode(make()), start=START.replace(year=2000)))


def test_a_night_late_in_a_days_recording_is_not_taken_for_the_night_before():
    scoring = read_scoring(encode(files.remlogic()), start=START - timedelta(hours=15))
    assert scoring.events[0].onset == 15 * 3600 + 70


def test_a_scoring_of_over_a_day_follows_its_rows():
    words, events = ["N2"] * 3600, (Event("hypopnea", 100_000, 10, 1),)
    scoring = read_scoring(encode(files.remlogic(words, events)), start=START)
    assert (len(scoring.stages), scoring.events) == (3600, events)


def test_clock_times_with_no_start_to_go_by_bring_a_warning():
    assert "begin together" in read_scoring(encode(files.remlogic())).warnings[0]
    assert read_scoring(encode(files.remlogic()), start=START).warnings == ()
    assert read_scoring(encode(files.domino())).warnings == ()


@pytest.mark.parametrize(
    "texts",
    [
        files.remlogic(pattern="%H.%M.%S"),
        files.remlogic(pattern="%Y-%m-%dT%H:%M:%S.000000"),
        files.remlogic(pattern="%I:%M:%S %p"),
        files.remlogic().replace("Time [hh:mm:ss]\tEvent\tDuration", "Heure\tEvénement\tDurée"),
        files.domino(pattern="%d.%m.%Y %H:%M:%S,000"),
        files.hsp(start=datetime(2025, 1, 1)),
        files.luna(time=lambda seconds: clock(START, seconds)),
        files.luna(time=lambda seconds: clock(datetime(2025, 1, 1), seconds, "0+%H:%M:%S")),
        files.luna().partition("meta\n")[2].replace("\t", " "),
        files.luna().replace(":central\t.", "\tcentral").replace("160.000\t171.000", "160\t+11"),
        [files.luna(stages=[]), "\n".join(STAGE_WORDS)],
    ],
    ids=range(11),
)
def test_each_programs_other_spellings_are_read(texts):
    assert_is_the_night(read_scoring(encode(texts), start=START))


def test_natus_puts_durations_in_names_and_stages_only_at_changes():
    rows = ["Stage - W", "Stage - N2", "Respiratory Event - Dur: 14.6 sec. - Hypopnea", "Stage - R"]
    text = "epoch,time,duration,event\n" + "".join(
        f"{1 + 2 * n},{clock(START, 60 * n)},,{row}\n" for n, row in enumerate(rows)
    )
    scoring = read_scoring(text.encode())
    assert scoring.stages.tolist() == [0, 0, 1, 1, 1, 1, 3]
    assert scoring.events == (Event("hypopnea", 120, 14.6, 1),)


def test_only_dominos_flow_file_can_say_that_there_were_no_apneas():
    profile, flow = files.domino(["A", "Movement", "N2"], ())
    dips = flow.replace("FlowD\\flow", "SpO2") + "23:59:00,000-23:59:10,000; 4;Desaturation\n"
    assert read_scoring(encode([profile, dips])).events is None
    healthy = read_scoring(encode([profile, flow]))
    assert (healthy.stages.tolist(), healthy.events) == ([-1, -1, 1], ())


def test_an_export_that_lists_hypopneas_and_has_none_is_of_a_healthy_night():
    text = files.remlogic(events=())
    assert read_scoring(text.encode()).events == ()
    assert read_scoring(text.replace("HYPOPNEA\n", "").encode()).events is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (files.domino()[0].replace("Discret", "Analog"), "one of Domino's signals"),
        (files.domino()[1].replace(";Hypopnea", "; N2"), "no event's name at line 7"),
        (files.domino()[1] + "Hypopnea; 12;23:59:00", "'Hypopnea' at line 10"),
        (files.domino()[1][:-13], "no event's name at line 9"),
        (files.domino()[1].replace("23:59:10,000", "soon"), "'soon.*line 6"),
        (files.remlogic().replace("23:59:10", "25:61:10"), "'25:61:10'.*line 14"),
        (files.luna().replace("82.000", "60.000"), "line 7"),
        (files.luna() + "hypopnea\t.", "line 18"),
        (files.rml().replace('"NonREM3"', '"QuietSleep"'), "'QuietSleep'"),
        (files.rml().replace('Start="120"', 'Start=""'), "stage 4"),
        (files.nch() + "1\t0\tnote\n" * 40, "limit of 50 annotations"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_an_error_names_its_cause(text, words, monkeypatch):
    monkeypatch.setattr("hypnea.io.scorings.sheet.MOST_MARKS", 50)
    with pytest.raises(InputError, match=words):
        read_scoring(text.encode())


@pytest.mark.parametrize("text", ["time,spo2\n0,97\n", "0 97 80\n1 96 81\n", "hello", "<html/>"])
def test_other_text_is_no_scoring(text):
    assert not is_scoring(text.encode())


def test_however_a_file_is_damaged_it_is_read_soundly_or_refused():
    rng = random.Random(0)
    odd = b"| |1e308|-1e308|-5|nan|e:9|24:00:00|;|\t|\n|...|+1|?|Stage|\xff".split(b"|")
    were_read = []
    for sample in files.SAMPLES * 60:
        pieces = re.split(rb'([\s;,"<>])', sample)
        for place in rng.sample(range(len(pieces)), rng.randint(1, 4)):
            pieces[place] = rng.choice(odd)
        were_read.append(files.is_read_soundly(b"".join(pieces)))
    assert 0.2 < np.mean(were_read) < 0.95


@pytest.mark.parametrize("reviewed", [True, False])
def test_hypneas_own_exports_say_whether_they_were_reviewed(tmp_path, reviewed):
    scoring = Scoring(None, (), reviewed, 3.25, ((30, 75.5),), 6.5)
    write_nsrr_xml(tmp_path / "a.xml", scoring, 300, time(22, 5))
    with pyedflib.EdfWriter(str(tmp_path / "a.edf"), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
        writer.setStartdatetime(datetime(1985, 1, 1, 22, 5))
        for mark in list_own_marks(scoring, 300):
            writer.writeAnnotation(*mark)
    for name in ("a.xml", "a.edf"):
        assert vars(read_scoring(tmp_path / name, start=datetime(1985, 1, 1, 21))) == vars(scoring)


def test_the_first_releases_automatic_xml_is_known_by_its_confidences(tmp_path):
    for confidence, reviewed in ((0.8, False), (1, None)):
        write_nsrr_xml(tmp_path / "a.xml", Scoring(None, (Event("apnea", 5, 9, confidence),)), 60)
        old = (tmp_path / "a.xml").read_bytes().replace(b"<Reviewed />", b"")
        assert read_scoring(old).reviewed is reviewed
