"""Recordings and scorings understand the same spellings of a time."""

from datetime import datetime, time, timedelta

import pytest

from hypnea import InputError, read
from hypnea.io import read_scoring

START = datetime(2025, 3, 14, 23, 58)


def with_half(words, form="{half} {t:%I:%M:%S}"):
    return lambda t: form.format(half=words.split()[t.hour >= 12], t=t)


SPELLINGS = {
    "Korean": with_half("오전 오후", "{t:%Y-%m-%d} {half} {t:%I:%M:%S}"),
    "Chinese": with_half("上午 下午", "{half}{t:%I:%M:%S}"),
    "Japanese": with_half("午前 午後"),
    "Greek": with_half("π.μ. μ.μ.", "{t:%I:%M:%S} {half}"),
    "German": with_half("vorm. nachm.", "{t:%I:%M:%S} {half}"),
    "narrow space": with_half("AM PM", "{t:%I:%M:%S}\u202f{half}"),
    "Spanish": with_half("a p", "{t:%I:%M:%S}\xa0{half}.\xa0m."),
    "dots": lambda t: f"{t:%H.%M.%S},0",
    "milliseconds after a colon": lambda t: f"{t:%H:%M:%S}:000",
    "Luna's date": lambda t: f"{t:%d-%b-%y-%H:%M:%S}",
    "day number": lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(1):.10f}",
    "Unix": lambda t: f"{(t - datetime(1970, 1, 1)).total_seconds():.0f}",
}


def at(seconds):
    return START + timedelta(seconds=seconds)


def table(header, row, count=300):
    return "\n".join([header, *(f"{row(n)}\t{97 - n % 3}" for n in range(count))]).encode()


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_recording_and_its_scoring_agree_across_midnight(spell):
    recording = read(table("Time\tSpO2", lambda n: spell(at(n))))
    assert (recording.start_time, recording.duration) == (START.time(), 300)
    rows = [f"{spell(at(s))}\t{spell(at(s + 15))}\tHypopnea" for s in (30, 110, 200)]
    scoring = read_scoring("\n".join(["Start\tEnd\tEvent", *rows]).encode(), start=START)
    assert [(e.onset, e.duration) for e in scoring.events] == [(30, 15), (110, 15), (200, 15)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("when\telapsed_s", lambda n: f"{at(n).isoformat()}\t{n}"),
        ("Time\tClock", lambda n: f"{timedelta(seconds=n)}\t{at(n):%H:%M:%S}"),
        ("Timestamp\tlocal", lambda n: f"{1741987800 + n}\t{at(n)}"),
        ("seconds\twhen", lambda n: f"{n}\t{at(n):%Y-%m-%d %H:%M}"),
    ],
)
def test_a_stopwatch_does_not_hide_the_clock(header, row):
    recording = read(table(f"{header}\tSpO2", row))
    assert (recording.start_time, recording.duration) == (time(23, 58), 300)


@pytest.mark.parametrize("heading", ["Beats / min", "Schläge/min", "battements par minute"])
def test_a_column_headed_by_its_unit_alone_is_the_pulse(heading):
    stored = table(f"Time\tBreaths / min\t{heading}\tSpO2", lambda n: f"{n}\t45\t{80 + n % 5}")
    assert read(stored).signals["pulse"].values[1] == 81


def test_a_column_that_looks_like_a_missing_role_is_named():
    (hint,) = read(table("Time\tCount\tSpO2", lambda n: f"{n}\t{110 + n % 5}")).warnings
    assert 'channels={"pulse": 1}' in hint


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (table("Time\twatch_spo2", lambda n: at(60 * n)), "one reading every 60 s"),
        (table("Time\tSpO2", lambda n: at(60 * n)), "one reading every 60 s"),
    ],
    ids=["odd heading", "plain heading"],
)
def test_a_table_that_no_override_could_save_is_refused_by_its_cause(stored, words):
    with pytest.raises(InputError, match=words) as error:
        read(stored)
    assert "channels=" not in str(error.value)
