import ast
import errno
import io
import json
import os
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from edf_files import build, make_night

import hypnea
from hypnea import errors, files
from hypnea.cli import main
from hypnea.streaming.protocol import Conversation

PAGE = (Path(__file__).parents[2] / "docs/reference/messages.md").read_text(encoding="utf-8")
TABLE = PAGE.partition("\n## Errors")[2].partition("\n## ")[0]
DOCUMENTED = {
    code: set(re.findall(r"`(\w+)`", values))
    for code, values in re.findall(r"(?m)^\| `(\w+)` \|([^|]*)\|", TABLE)
}
EDF = build([make_night()["spo2"]])


def test_the_reference_lists_every_code_of_an_error_with_its_values():
    kinds = (hypnea.HypneaError, hypnea.InputError, hypnea.ModelError, hypnea.BackendError)
    codes = {"disk_full", *(kind.code for kind in kinds)}
    for path in Path(hypnea.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "").endswith("Error"):
                given = {keyword.arg: keyword.value for keyword in call.keywords}
                if isinstance(code := given.pop("code", None), ast.Constant):
                    codes.add(code.value)
                    assert given.keys() <= DOCUMENTED[code.value], (path, call.lineno)
    assert codes == DOCUMENTED.keys()


@pytest.mark.parametrize(
    ("source", "options", "code", "values"),
    [
        ("no such file.edf", {}, "file_unreadable", {"errno": errno.ENOENT}),
        (EDF[:300], {}, "file_damaged", {}),
        (b"%PDF-1.4", {}, "format_not_supported", {}),
        (b"SpO2\n" + b"97\n96\n" * 99, {}, "ambiguous_input", {"argument": "rate"}),
        (EDF, {"channels": {"spo2": "DC01"}}, "ambiguous_input", {"argument": "channels"}),
        (EDF.replace(b"SpO2", b"Chin"), {}, "no_usable_signal", {}),
        (b"Time,SpO2\n" + b"22:00:00,97\n" * 99, {}, "times_wrong", {}),
        (EDF, {"age_years": -1}, "invalid_argument", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_has_the_code_of_its_remedy_wherever_it_is_sent(source, options, code, values):
    with pytest.raises(hypnea.InputError) as caught:
        hypnea.analyze(source, **options)
    sent = [caught.value, pickle.loads(pickle.dumps(caught.value))]
    sent += [] if "age_years" in options else hypnea.analyze_many([source], **options)
    assert [(error.code, error.values) for error in sent] == [(code, values)] * len(sent)


def test_a_kernel_s_error_and_a_caller_s_own_have_codes_too():
    with pytest.raises(hypnea.InputError) as caught:
        hypnea.dsp.moving_mean([1.0], -1, 0)
    for error in (caught.value, hypnea.InputError("Mine.")):
        assert (error.code, error.values) == ("invalid_argument", {})


def test_the_command_prints_an_error_as_json_when_asked_to(capsys):
    assert main(["analyze", "no such file.edf", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert (printed["code"], printed["values"]) == ("file_unreadable", {"errno": errno.ENOENT})


def test_firmware_can_tell_another_child_s_journal_from_a_full_disk(tmp_path, monkeypatch, capfd):
    def start(journal, night_id):
        def open_stream(rates, **options):
            return analyzer.stream(rates, journal=tmp_path / journal, **options)

        request = {"type": "start", "version": 1, "rates": {"spo2": 1}, "night_id": night_id}
        return Conversation(open_stream).answer(json.dumps(request).encode())

    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with hypnea.Analyzer() as analyzer:
        analyzer.stream({"spo2": 1}, journal=tmp_path / "a", night_id="Ann").close()
        reply = start("a", "Ben")
        assert reply["code"] == "journal_of_another_night"
        assert reply["values"] == {"setting": "night_id"}
        stream = analyzer.stream({"spo2": 1}, journal=tmp_path / "b")
        monkeypatch.setattr(os, "write", fail)
        assert start("c", "Cleo")["code"] == "disk_full"
        assert stream.push(spo2=np.full(9, 97)).warnings[0].code == "journal_not_writable"
    monkeypatch.undo()
    assert capfd.readouterr() == ("", "")


def test_a_closed_pipe_on_windows_is_no_error(monkeypatch, capsys):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    assert (main(["doctor"]), capsys.readouterr().err) == (141, "")
    assert not errors.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.edf"))


def test_on_macos_a_sync_reaches_past_the_drive_s_cache(monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda *arguments: calls.append(arguments))
    files.sync_to_disk(7)
    assert calls == [(7, 51)]
