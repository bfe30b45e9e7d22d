import ast
import copy
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import hypnea
from hypnea import Corrections, Message, Recording, Result
from hypnea.simulation import simulate
from hypnea.streaming.protocol import Conversation

PAGE = Path(__file__).parents[2] / "docs/reference/messages.md"
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def result():
    roles = ("spo2", "pulse", "airflow")
    signals = simulate(2, age_years=6, ahi=25, hours=3, roles=roles).recording.signals
    arrays = {role: (signal.values.copy(), signal.rate) for role, signal in signals.items()}
    arrays["spo2"] = ((arrays["spo2"][0] - 6) / 100, arrays["spo2"][1])
    arrays["airflow"][0][: len(arrays["airflow"][0]) // 4] = np.nan
    return hypnea.analyze(Recording.from_arrays(**arrays), age_years=0.5, explain=False)


def list_codes(result):
    said = [result.severity_reason, *result.warnings, *result.alerts, *result.review]
    return [(one.code, one.values) for one in said]


def test_the_reference_lists_every_code_in_the_source_with_its_values():
    in_source = {}
    for path in Path(hypnea.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_message = isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Message"
            if is_message and isinstance(code := call.args[0], ast.Constant):
                assert code.value not in in_source, "A code must have one meaning."
                in_source[code.value] = [keyword.arg for keyword in call.keywords]
    current = PAGE.read_text(encoding="utf-8").split("\n## Errors")[0]
    rows = re.findall(r"^\| `(\w+)` \|([^|]*)\|", current, re.MULTILINE)
    assert {code: re.findall(r"`(\w+)`", values) for code, values in rows} == in_source


def test_everything_that_a_night_says_is_a_string_with_a_code_and_values(result):
    codes = dict(list_codes(result))
    assert "uncoded" not in codes
    assert {"no_band_for_infant", "spo2_was_fraction", "no_belts", "hypoxemia"} <= codes.keys()
    assert codes["signal_partly_unusable"] == {
        "role": "airflow",
        "share": pytest.approx(1 - result.quality["airflow"], abs=1e-3),
    }
    assert codes["sensor_failed_here"]["roles"]
    assert all(isinstance(warning, str) for warning in result.warnings)


def test_in_json_strings_stay_strings_and_the_codes_stand_beside_them(result):
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert document["warnings"] == [str(warning) for warning in result.warnings]
    coded = [document["severity_reason_code"], *document["warning_codes"]]
    coded += [*document["alerts"], *document["review"]]
    assert [(one["code"], one["values"]) for one in coded] == list_codes(result)


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_codes_survive_storage_and_then_a_revision(suffix, result, tmp_path):
    result.save(tmp_path / f"night{suffix}")
    loaded = Result.load(tmp_path / f"night{suffix}")
    assert list_codes(loaded) == list_codes(result)
    gone = [event for event in result.events if "pnea" in event.kind][:1]
    assert "uncoded" not in dict(list_codes(loaded.revise(Corrections(remove=gone))))


def test_codes_survive_pickling_and_copying(result):
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert list_codes(twin) == list_codes(result)


def test_an_earlier_releases_sentences_and_a_callers_own_are_uncoded():
    old = Result.load(RELEASED / "result-2-polygraph.json")
    assert {one.code for one in (*old.warnings, *old.review)} == {"uncoded"}
    signals = Recording.from_arrays(spo2=([97] * 60, 1)).signals
    warnings = hypnea.analyze(Recording(signals, warnings=("Mine.",))).warnings
    assert ("Mine.", "uncoded") in [(warning, warning.code) for warning in warnings]


def test_values_are_plain_json():
    message = Message("a", "Text.", count=np.int64(3), lowest=np.inf, roles=("spo2",))
    assert json.dumps(message.values) == '{"count": 3, "lowest": null, "roles": ["spo2"]}'


def test_the_stream_gives_codes_beside_its_warnings(tmp_path):
    with hypnea.Analyzer(threads=1) as analyzer:
        with analyzer.stream({"spo2": 1}, journal=tmp_path / "journal") as stream:
            stream.push(spo2=[97] * 36)
        talk = Conversation(lambda rates: analyzer.stream(rates, journal=tmp_path / "journal"))
        ready = talk.answer(b'{"type": "start", "version": 1, "rates": {"spo2": 1}}')
        update = talk.answer(b'{"type": "push", "samples": {"spo2": [97]}}')
        talk.stream.close()
    expected = [{"code": "journal_without_night_id", "values": {"hours": 0.01}}]
    assert ready["warning_codes"] == update["warning_codes"] == expected
    assert "night_id" in update["warnings"][0]
