"""A stream knows whose night it holds, and when."""

from datetime import time

import numpy as np
import pytest
from streamed import RATES, as_recording, pieces

import hypnea

SPO2 = {"spo2": 1}


def leave(analyzer, path, **options):
    with analyzer.stream(SPO2, journal=path, **options) as stream:
        assert not (stream.resumed or stream.finished or stream.push(spo2=[97] * 9).warnings)


@pytest.mark.parametrize(("first", "second"), [("Ann", "Bo"), ("Ann", None), (None, "Bo")])
def test_a_journal_is_not_handed_to_another_night(analyzer, tmp_path, first, second):
    leave(analyzer, path := tmp_path / "night", night_id=first)
    before = path.read_bytes()
    with pytest.raises(hypnea.InputError, match="may hold another night"):
        analyzer.stream(SPO2, journal=path, night_id=second)
    assert path.read_bytes() == before and b"Ann" not in before


@pytest.mark.parametrize("night_id", [None, "Zoë's \ud800 night"])
def test_resuming_warns_only_where_no_id_vouches_for_the_night(analyzer, tmp_path, night_id):
    leave(analyzer, path := tmp_path / "night", night_id=night_id)
    with analyzer.stream(SPO2, journal=path, night_id=night_id) as stream:
        assert stream.resumed and not stream.finished
        assert any("night_id" in text for text in stream.push().warnings) == (night_id is None)


@pytest.mark.parametrize("options", [{"night_id": ""}, {"night_id": 7}, {"start_time": "21:30"}])
def test_a_bad_id_or_start_time_is_named(analyzer, options):
    with pytest.raises(hypnea.InputError, match=next(iter(options))):
        analyzer.stream(SPO2, **options)


def test_the_start_time_and_the_lights_reach_the_result_and_the_journal(analyzer, night, tmp_path):
    options = {"age_years": 6, "journal": tmp_path / "night", "night_id": "1", "explain": False}
    stream = analyzer.stream(RATES, start_time=time(21, 30), **options)
    stream.push(**night)
    with pytest.raises(hypnea.InputError):
        stream.finish(sleep=(500, 60))
    result = stream.finish(sleep=(time(21, 31), time(21, 38)))
    whole = analyzer.analyze(as_recording(night), age_years=6, explain=False, sleep=(60, 480))
    assert result.start_time == time(21, 30) and result.events == whole.events
    assert result.findings.edits.in_bed == (60, 480)

    again = analyzer.stream(RATES, **options)
    assert again.finished and again.finish() == result
    with pytest.raises(hypnea.InputError, match="start_time"):
        analyzer.stream(RATES, start_time=time(22), **options)


def test_timestamps_put_pieces_in_their_places(analyzer, night):
    stream = analyzer.stream(RATES, age_years=6, explain=False)
    stream.push(at_s=0, **pieces(night, 0, 60))
    stream.push(at_s=90, **pieces(night, 90, 200))  # Half a minute was lost.
    stream.push(at_s=dict.fromkeys(RATES, 195), **pieces(night, 195, 300))  # Some comes twice.
    expected = {role: values.copy() for role, values in pieces(night, 0, 300).items()}
    for values in pieces(expected, 60, 90).values():
        values[:] = np.nan
    assert stream.finish() == analyzer.analyze(as_recording(expected), age_years=6, explain=False)


@pytest.mark.parametrize(("at_s", "count"), [(0.92, 200), (1.08, 200), (1.15, 215), (0.85, 185)])
def test_a_timestamp_may_jitter_by_a_tenth_of_a_second(analyzer, at_s, count):
    stream = analyzer.stream({"airflow": 100})
    for start_s in (0, at_s):
        stream.push(at_s=start_s, airflow=np.zeros(100))
    assert stream.received == {"airflow": count}


@pytest.mark.parametrize("at_s", [-1, np.nan, "5", True, 1.7e9, 10**400, 30, {"ecg": 100}])
def test_a_timestamp_that_cannot_be_is_refused_and_nothing_is_taken(analyzer, at_s):
    stream = analyzer.stream(SPO2)
    stream.push(spo2=[97] * 100)
    with pytest.raises(hypnea.InputError, match="at_s"):
        stream.push(at_s=at_s, spo2=97)
    stream.push(at_s=50, spo2=[97] * 51)
    assert stream.received == {"spo2": 101}
