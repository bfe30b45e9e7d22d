import json

import numpy as np
import pytest

from hypnea import Corrections, Event, InputError
from hypnea.revision import Decision

APNEA = Event("obstructive_apnea", 100.0, 12.5, 0.7)
FULL = Corrections(
    remove=[APNEA],
    add=[Event("hypopnea", 300, 9, 1)],
    awake=[(0, 60)],
    unusable=[(400.5, 500)],
    note="<b>Crème</b> \N{SLEEPING FACE}\n=1+1",
    decisions=[Decision(100, 12.5, "Uncertain.", accepted=False)],
    night="0123456789abcdef",
)


def test_any_iterable_of_any_numbers_is_taken_once():
    event = Event("apnea", np.float32(3), np.int64(10), 1)
    corrections = Corrections(add=(e for e in [event, event]), awake=np.array([[0, 30], [60, 90]]))
    assert corrections.add == (Event("apnea", 3.0, 10.0, 1.0),)
    assert corrections.awake == ((0.0, 30.0), (60.0, 90.0))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"remove": APNEA}, "give a list"),
        ({"remove": [3]}, "hypnea.Event"),
        ({"add": [Event("snore", 1, 1, 1)]}, "snore.*hypopnea"),
        ({"add": [Event("apnea", -1, 10, 1)]}, "time -1"),
        ({"add": [Event("apnea", 1, float("nan"), 1)]}, "time nan"),
        ({"add": [Event("apnea", 1, 0, 1)]}, "no length"),
        ({"add": [Event("apnea", 1, 10, 80)]}, "confidence 80"),
        ({"awake": (0, 60)}, r"list of \(start, stop\)"),
        ({"awake": [(600, 60)]}, "stop after the start"),
        ({"unusable": [("0", "60")]}, "time '0'"),
        ({"unusable": [(0, 10**400)]}, "seconds"),
        ({"note": 5}, "text"),
    ],
)
def test_a_bad_correction_is_named(given, words):
    with pytest.raises(InputError, match=words):
        Corrections(**given)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_file_comes_back_equal_however_an_editor_encodes_it(encoding, tmp_path):
    path = tmp_path / "corrections.json"
    FULL.save(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert Corrections.load(path) == FULL


def test_a_file_of_version_1_keeps_opening(tmp_path):
    (tmp_path / "c.json").write_text(
        '{"schema_version": 1, "add": [{"kind": "apnea", "onset": 5, "duration": 10}],'
        '"awake": [[0, 3]]}'
    )
    expected = Corrections(add=[Event("apnea", 5, 10, 1)], awake=[(0, 3)])
    assert Corrections.load(tmp_path / "c.json") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[]", "not a file of corrections"),
        ('{"schema_version": 2, "ahi": 3}', "not a file of corrections"),
        ('{"schema_version": 3}', "version 3.*upgrade"),
        ('{"schema_version": 1, "removed": []}', "key 'removed'"),
        ('{"schema_version": 1, "add": [{"kind": "apnea"}]}', r"c\.json.*onset, duration"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_file_is_refused_with_the_cause(text, words, tmp_path):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(InputError, match=words):
        Corrections.load(tmp_path / "c.json")


@pytest.mark.parametrize("odd", [None, True, -1, "x", [], [[]], {}, [{}], 1e999])
def test_no_odd_value_anywhere_raises_anything_but_input_error(odd, tmp_path):
    path = tmp_path / "c.json"
    FULL.save(path)
    document, refused = json.loads(path.read_text()), 0
    holders = [document, document["add"][0], document["decisions"][0]]
    for holder, key in [(one, key) for one in holders for key in one]:
        kept, holder[key] = holder[key], odd
        path.write_text(json.dumps(document))
        holder[key] = kept
        try:
            Corrections.load(path)
        except InputError:
            refused += 1
    assert refused >= 10
