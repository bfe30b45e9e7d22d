import gzip
import os
import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from edf_files import build, make_night, stamp
from scoring_files import lay_out
from test_scorings import EVENTS, NSRR, PROFUSION, STAGES, TSV

from hypnea.cohorts.folder import CohortRow, find_cohort, write_cohort_table
from hypnea.cohorts.table import read_cohort_table
from hypnea.errors import InputError
from hypnea.io import write_edf
from hypnea.simulation import simulate

SPO2 = make_night(240)["spo2"]
EDF = build([SPO2])


def assert_is_scored(entry):
    night = entry.load()
    assert (night.stages.tolist(), night.events) == (STAGES, EVENTS)


def test_nsrr_cohorts_are_found_as_distributed(tmp_path):
    files = {"datasets/chat-baseline-dataset.csv": "nsrrid,age\n1,7\n", "._chat-1.edf": b"junk"}
    visits = ("baseline/chat-baseline-300001", "followup/chat-followup-300001")
    for night in (*visits, "chat-baseline-nonrandomized-300002", "pats-800001-baseline"):
        files[f"polysomnography/edfs/{night}.edf"] = EDF
        files[f"polysomnography/annotations-events-nsrr/{night}-nsrr.xml"] = NSRR
        files[f"polysomnography/annotations-events-profusion/{night}-profusion.xml"] = "<unread"
    files["polysomnography/edfs/mesa-sleep-0001.edf"] = EDF
    files["polysomnography/annotations-events-profusion/mesa-sleep-0001-profusion.xml"] = (
        PROFUSION.replace("Hypopnea", "Unsure")
    )
    entries = find_cohort(lay_out(tmp_path, files))
    subjects = ["chat-300001", "chat-300002", "chat-300001", "mesa-0001", "pats-800001"]
    assert [entry.subject for entry in entries] == subjects
    assert [entry.source for entry in entries] == ["chat", "chat", "chat", "mesa", "pats"]
    assert entries[0].split == entries[2].split
    for entry in entries:
        assert_is_scored(pickle.loads(pickle.dumps(entry)))


def test_nch_studies_are_grouped_by_patient(tmp_path):
    files = {
        f"Sleep_Data/{n}.{kind}": content
        for n in ("1_10", "1_11", "2_12")
        for kind, content in (("edf", EDF), ("tsv", TSV))
    }
    entries = find_cohort(lay_out(tmp_path, files))
    assert [entry.subject for entry in entries] == ["1", "1", "2"]
    assert_is_scored(entries[0])


def test_stages_beside_a_file_join_the_events_in_it(tmp_path):
    notes = stamp(range(240))
    notes[0] += b"+70.5\x1512\x14Obstructive Apnea\x14\0+130\x159.5\x14Hypopnea\x14\0"
    stages = b"+0\x14\x14\0" + b"".join(
        f"+{30 * n}\x1530\x14Sleep stage {name}\x14\0".encode() for n, name in enumerate("WW1234R?")
    )
    files = {"a-PSG.EDF.gz": gzip.compress(build([SPO2], notes=notes))}
    files["a-Hypnogram.edf"] = build([], notes=[stages], duration=0)
    (entry,) = find_cohort(lay_out(tmp_path, files))
    assert_is_scored(entry)


def test_nights_of_one_name_each_get_their_own_scoring(tmp_path):
    files = {"ann/night.edf": EDF, "ann/night.edf.xml": NSRR, "bob/night.edf": EDF}
    ann, bob = find_cohort(lay_out(tmp_path, files))
    assert (ann.name, bob.name) == ("ann/night", "bob/night")
    assert_is_scored(ann)
    with pytest.raises(InputError, match="no scored stages or events"):
        bob.load()


def test_a_damaged_night_is_listed_and_fails_only_when_loaded(tmp_path):
    (entry,) = find_cohort(lay_out(tmp_path, {"a.edf": EDF[:300], "a.xml": NSRR}))
    assert len(entry.fingerprint) == 20
    with pytest.raises(InputError, match="ends inside its header"):
        entry.load()


def test_a_scoring_is_cut_to_its_recording(tmp_path):
    short = build([SPO2.but(values=SPO2.values[:100])])
    night = find_cohort(lay_out(tmp_path, {"a.edf": short, "a.xml": NSRR}))[0].load()
    assert (night.stages.tolist(), night.events) == (STAGES[:4], EVENTS[:1])


@pytest.mark.parametrize(
    ("count", "shares"), [(1, (1, 0, 0)), (2, (1, 1, 0)), (3, (1, 1, 1)), (20, (12, 4, 4))]
)
def test_subjects_are_split_60_20_20_wherever_the_folder_is(tmp_path, count, shares):
    files = {f"night-{n}.edf": EDF for n in range(count)}
    here, there = ([e.split for e in find_cohort(lay_out(tmp_path / d, files))] for d in "ab")
    assert here == there
    assert tuple(Counter(here)[split] for split in ("train", "val", "test")) == shares


def test_a_written_table_reads_back(tmp_path):
    lay_out(tmp_path, {"=a.edf": EDF, "b.csv": "time,spo2\n0,97\n1,96\n"})
    rows = [CohortRow("=a", "Zoë, 1", "test", 6.5, 0.0, "simulated"), CohortRow("b", ahi=3.0)]
    write_cohort_table(tmp_path, rows)
    a, b = find_cohort(tmp_path)
    assert CohortRow(a.name, a.subject, a.split, a.age_years, a.ahi, a.source) == rows[0]
    assert (a.load().reference_ahi, b.load().reference_ahi) == (0, 3)


def test_a_table_from_a_spreadsheet_is_understood(tmp_path):
    table = (
        "Our study\r\nAge (years);File;AHI;Split\r\n6,5;7;N/A;Validation\r\n;;;\r\n4;B.EDF;1,5;\r\n"
    )
    files = {"007.edf": EDF, "b.edf": EDF, "Cohort.CSV": table.encode("utf-16")}
    a, b = find_cohort(lay_out(tmp_path, files))
    assert (a.age_years, a.ahi, a.split, b.age_years, b.ahi) == (6.5, None, "val", 4, 1.5)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("night,subject,split\na,Jo,train\nb,jo,test\n", "'jo' is in both train and test"),
        ("night,split\na,holdout\n", "line 2.*'holdout'"),
        ("night,age\na,six\n", "age at line 2.*'six'"),
        ("night,age (months)\na,60\n", "ages in years"),
        ("night,ahi\na,-1\n", "ahi at line 2"),
        ("night,ahi\na,1,5\n", "more cells"),
        ("night,ahi\na,1\na,2\n", "two different rows"),
        ("night,ahi\nz,1\n", "such as 'z'"),
        ("a,1\n", "no header"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        find_cohort(lay_out(tmp_path, {"a.edf": EDF, "b.edf": EDF, "cohort.csv": table}))


def test_a_folder_with_no_recordings_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no EDF"):
        find_cohort(tmp_path)
    with pytest.raises(InputError, match="not a folder"):
        find_cohort(tmp_path / "missing")


def test_a_fingerprint_follows_the_signals_and_a_revision_the_labels(tmp_path):
    files = {"a.edf": EDF, "b.edf.gz": gzip.compress(build([SPO2], patient="Harry"))}
    files["c.edf"] = build([SPO2.but(values=np.roll(SPO2.values, 1))])
    a, b, c = find_cohort(lay_out(tmp_path, files))
    assert a.fingerprint == b.fingerprint != c.fingerprint
    assert len({a.revision, b.revision, c.revision}) == 3
    revision = a.revision
    scored = find_cohort(lay_out(tmp_path, {"a.xml": NSRR}))[0]
    assert scored.fingerprint == a.fingerprint
    assert scored.revision != revision


def test_finding_a_cohort_needs_no_pytorch():
    script = "import sys, hypnea.cohorts.folder; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_line_break_in_quotes_loses_no_night(tmp_path):
    text = 'notes,night,age\r\n"Woke, and\r\ncried",anna,6\r\n5" cuff,ben,3\r\nx,cleo,400\r\n'
    (tmp_path / "cohort.csv").write_text(text, newline="")
    with pytest.raises(InputError, match="line 5"):
        read_cohort_table(tmp_path / "cohort.csv")
    (tmp_path / "cohort.csv").write_text(text.replace("400", "4"), newline="")
    rows = read_cohort_table(tmp_path / "cohort.csv")
    assert [(row.night, row.age_years) for row in rows] == [("anna", 6), ("ben", 3), ("cleo", 4)]


def test_accents_are_understood_under_an_ascii_locale(tmp_path):
    write_edf(tmp_path / "Jose\u0301.edf", simulate(0, hours=0.1, roles=["spo2"]).recording)
    (tmp_path / "cohort.csv").write_text("night,subject,age\nJos\u00e9,Zoë,6\n", encoding="utf-8")
    script = "import sys; from hypnea.cohorts.folder import find_cohort as f; "
    script += "print(f(sys.argv[1])[0].age_years)"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path], env=ascii_only, capture_output=True, text=True
    )
    assert (run.stdout, run.stderr) == ("6.0\n", "")
