import errno
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest
from streamed import RATES, as_recording, events_of, pieces

import hypnea
from hypnea.cli import main
from hypnea.io import write_edf
from hypnea.streaming import protocol

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "hypnea", "stream"]
START = {"type": "start", "version": 1, "rates": RATES, "age_years": 6}


def push(night, start_s, stop_s):
    samples = {role: x.tolist() for role, x in pieces(night, start_s, stop_s).items()}
    return {"type": "push", "samples": samples}


def encode(request):
    return (request if isinstance(request, bytes) else json.dumps(request).encode()) + b"\n"


@pytest.fixture
def talk(monkeypatch, capsys):
    def run(requests, *options):
        lines = io.BytesIO(b"".join(map(encode, requests)))
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(lines))
        status = main(["stream", *map(str, options)])
        return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_the_lines_carry_what_the_python_stream_gives(talk, analyzer, night, updates, tmp_path):
    requests = [START, push(night, 0, 100), b" ", push(night, 100, 240), {"type": "finish"}]
    status, replies = talk(requests, "--output", tmp_path / "result.npz")
    assert status == 0 and {reply["version"] for reply in replies} == {1}
    assert [reply["type"] for reply in replies] == ["ready", "update", "update", "result"]
    expected = events_of(update for time, update in updates.items() if time <= 240)
    assert replies[2]["events"] == list(map(asdict, expected)) != []
    whole = analyzer.analyze(as_recording(pieces(night, 0, 240)), age_years=6)
    assert replies[3]["result"] == whole.to_dict()
    assert hypnea.Result.load(tmp_path / "result.npz") == whole


def test_each_bad_line_gets_one_error_and_the_night_goes_on(talk, monkeypatch):
    monkeypatch.setattr(protocol, "LONGEST_LINE_BYTES", 200_000)
    before = {
        "came first": {"type": "push", "samples": {}},
        "Version 2": START | {"version": 2},
        'no "version"': {"type": "start", "rates": RATES},
        "rates cannot be": START | {"rates": 1},
        "no field 'age'": START | {"age": 6},
        "The age": START | {"age_years": "six"},
        '"rules" cannot be': START | {"rules": {"fall": 1}},
        "scoring rule": START | {"rules": {"desaturation": "3"}},
    }
    after = {
        "has started": START,
        "not JSON (Expecting": b'{"type":"push","samples":{"spo2":[nan]}}',
        "not JSON ('utf-8'": b"\xff\xfe",
        "not JSON (": b"[" * 100_000,
        "smaller pieces": b" 1" * 300_000,
        '"type" None': [1],
        '"type" []': {"type": []},
        'no "samples"': {"type": "push"},
        "not a list of numbers": {"type": "push", "samples": {"spo2": [None, "97", True]}},
        "not all numbers": {"type": "push", "samples": {"spo2": [10**400]}},
        "no role 'ecg'": {"type": "push", "samples": {"spo2": [97], "ecg": [0]}},
        "no samples to score": {"type": "finish"},
    }
    good = {"type": "push", "samples": {"spo2": [97, None, 96.5]}}
    status, replies = talk([*before.values(), START, *after.values(), good])
    assert replies.pop(len(before))["type"] == "ready"
    for words, reply in zip([*before, *after], replies[:-2], strict=True):
        assert reply["cause"] == "input" and words in reply["message"]
    assert status == 0 and replies[-1]["result"]["duration"] == 3


def test_a_killed_process_resumes_from_its_journal(talk, night, tmp_path):
    options = ["--journal", str(tmp_path / "night")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *options], **pipes) as process:
        for request in (START, push(night, 0, 43)):
            process.stdin.write(encode(request))
            process.stdin.flush()
            assert b"error" not in process.stdout.readline()
        assert "in use by another process" in talk([START], *options)[1][0]["message"]
        process.kill()
    # Input that ends without a "finish" leaves the night open as well.
    _, (ready, _) = talk([START, push(night, 43, 50)], *options)
    assert ready["received"] == {"spo2": 43, "airflow": 1075, "thorax": 1075}
    assert talk([START, {"type": "finish"}], *options)[1][1]["result"]["duration"] == 50


def test_ready_says_what_the_journal_held(talk, night, tmp_path):
    start = START | {"night_id": "a", "start_time": "21:30"}
    late = push(night, 20, 100) | {"at_s": 20}
    finish = {"type": "finish", "sleep": ["21:30:30", "21:31:30"]}
    talks = [
        talk(requests, "--journal", tmp_path / "night")[1]
        for requests in ([start, late], [start, finish], [start, {"type": "finish"}])
    ]
    states = [(replies[0]["resumed"], replies[0]["finished"]) for replies in talks]
    assert states == [(False, False), (True, False), (True, True)] and talks[1][1] == talks[2][1]
    (tmp_path / "a.json").write_text(json.dumps(talks[1][1]["result"]))
    result = hypnea.Result.load(tmp_path / "a.json")
    assert (result.duration, result.findings.edits.in_bed) == (100, (30, 90))
    status, (reply,) = talk([START | {"night_id": "b"}], "--journal", tmp_path / "night")
    assert status == 1 and "another night" in reply["message"]


@pytest.mark.parametrize("ending", ["SIGTERM", "SIGHUP", "broken pipe"])
def test_a_night_that_is_cut_short_is_saved(night, tmp_path, ending):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "-o", tmp_path / "a.json"], bufsize=0, **pipes) as process:
        for request in (START, push(night, 0, 20)):
            process.stdin.write(encode(request))
            assert b"error" not in process.stdout.readline()
        if ending == "broken pipe":
            process.stdout.close()
            process.stdin.write(encode(push(night, 20, 20)))
        else:
            process.send_signal(getattr(signal, ending))
        said = process.stderr.read()
    assert process.returncode != 0 and b"cut short" in said and b"Traceback" not in said
    assert hypnea.Result.load(tmp_path / "a.json").duration == 20


def test_a_night_that_outgrew_the_disk_is_finished_when_the_input_ends(
    talk, night, tmp_path, monkeypatch
):
    def write_a_little(file, data, write=os.write):
        if len(data) > 5000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, data)

    monkeypatch.setattr(os, "write", write_a_little)
    requests = [START, push(night, 0, 10), push(night, 10, 100)]
    _, replies = talk(requests, "--journal", tmp_path / "night")
    assert replies[2]["warnings"] and replies[3]["result"]["duration"] == 100


def test_a_replay_tells_the_night_as_it_goes(night, tmp_path, capsys):
    short = {role: values.copy() for role, values in pieces(night, 0, 250).items()}
    short["airflow"][200 * 25 :] = 0
    write_edf(tmp_path / "night.edf", as_recording(short))
    assert main(["stream", "--replay", str(tmp_path / "night.edf"), "--age", "6"]) == 0
    out, err = capsys.readouterr()
    assert re.search(r"0:0\d:\d\d  obstructive apnea at 0:02:\d\d, 1\d s\n", out)
    assert "0:03:45  airflow is unusable\n" in out and "no alarm and no patient monitor" in err


@pytest.mark.parametrize(
    "options", [["--speed", "2"], ["--replay", "a", "--speed", "0"], ["--output", "night.doc"]]
)
def test_wrong_usage_is_refused_before_the_night(options):
    with pytest.raises(SystemExit, match="2"):
        main(["stream", *options])


def test_an_output_that_could_not_be_written_is_refused_before_the_night(talk, tmp_path):
    status, (reply,) = talk([START], "--output", tmp_path / "absent" / "night.html")
    assert (status, reply["type"], reply["code"]) == (1, "error", "cannot_write")


@pytest.mark.parametrize("options", [["--models", "absent"], ["--json", "--replay", "absent.edf"]])
def test_an_error_that_ends_the_command_has_its_code_too(talk, options):
    status, (reply,) = talk([START], *options)
    assert (status, reply["code"]) == (1, "file_unreadable")


def test_a_result_that_cannot_be_saved_is_given_and_then_the_cause(
    talk, night, tmp_path, monkeypatch
):
    def fail(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    requests = [START, push(night, 0, 10), {"type": "finish"}]
    status, (*_, result, error) = talk(requests, "--output", tmp_path / "night.json")
    assert (status, result["type"], error["code"]) == (1, "result", "disk_full")


def test_the_documented_conversation_is_accepted(talk):
    page = (ROOT / "docs/reference/streaming.md").read_text(encoding="utf-8")
    requests, shown = (re.findall(rf"(?m)^{mark} (.*)$", page) for mark in "><")
    _, replies = talk([request.encode() for request in requests])
    assert [list(reply) for reply in replies] == [list(json.loads(line)) for line in shown] != []


def test_the_c_host_builds_and_scores_its_night_and_no_other(analyzer, tmp_path):
    if not (compiler := shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")):
        pytest.skip("no C compiler")
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    source, host = ROOT / "examples/stream_host.c", tmp_path / "host"
    subprocess.run([compiler, *flags, "-o", host, source, "-lm"], check=True)
    command = [host, *COMMAND, "--journal", tmp_path / "night"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0 and not (tmp_path / "night").exists(), run.stderr
    onsets = [int(onset) for onset in re.findall(r" s: apnea from (\d+) s", run.stdout)]
    assert onsets == pytest.approx([150, 300, 450], abs=3)
    (reported_s,) = re.findall(r'(\d+) s: unusable sensors: \["airflow"\]', run.stdout)
    assert 600 < int(reported_s) <= 630 and "no AHI: only 0.2 h were usable" in run.stdout

    rates = {"spo2": 1, "airflow": 25}
    with analyzer.stream(rates, age_years=6, journal=tmp_path / "night", night_id="1") as other:
        other.push(spo2=[97])
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode != 0 and "another night" in run.stderr + run.stdout
