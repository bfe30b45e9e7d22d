"""What Windows lacks or forbids, played on this system."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from hypnea import InputError, files
from hypnea.cli.outputs import refuse_to_replace_inputs
from hypnea.io import write_edf
from hypnea.runtime.tensorrt.cache import EngineCache
from hypnea.simulation import simulate

# As sitecustomize, so that spawned workers have it too. The C locale stands for an old code page.
HIDE_UNIX = """
import os, signal, sys
import multiprocessing.connection, multiprocessing.popen_spawn_posix, subprocess
for name in ("fcntl", "grp", "pwd", "resource", "termios", "mmap", *os.environ["ALSO"].split()):
    sys.modules[name] = None
for name in ("pread", "preadv", "pwrite", "geteuid", "fchmod", "sched_getaffinity", "O_NONBLOCK"):
    delattr(os, name)
del signal.SIGHUP, signal.SIGBUS
"""
RESUME = """
import sys, hypnea
signals = hypnea.read(sys.argv[1]).signals
with hypnea.Analyzer() as analyzer:
    for half in (slice(3000), slice(3000, None)):
        stream = analyzer.stream({"spo2": 1}, journal=sys.argv[2], night_id="a")
        stream.push(spo2=signals["spo2"].values[half])
        stream.close()
    print(stream.resumed, stream.finish().duration)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs Python without those modules, and without SciPy and pyEDFlib: the lean install."""
    folder = tmp_path_factory.mktemp("nuits d'été")
    (folder / "site").mkdir()
    (folder / "site" / "sitecustomize.py").write_text(HIDE_UNIX)
    (folder / "nights").mkdir()
    for seed, name in enumerate(["Zoë", "小明"]):
        roles = ("spo2", "pulse", "airflow", "thorax", "ecg")
        write_edf(folder / "a.edf", simulate(seed, ahi=8, hours=1.5, roles=roles).recording)
        (folder / "a.edf").rename(folder / "nights" / f"{name}.edf")
    environment = os.environ | {
        "PYTHONPATH": str(folder / "site"),
        "PYTHONIOENCODING": "cp1252",
        "PYTHONWARNDEFAULTENCODING": "1",
        "PYTHONWARNINGS": "error::EncodingWarning",
        "ALSO": "scipy pyedflib matplotlib onnx torch",
    }

    def run_python(*words, text=b"", status=0):
        command = [sys.executable, *words]
        done = subprocess.run(command, input=text, env=environment, cwd=folder, capture_output=True)
        assert done.returncode == status, done.stderr.decode("cp1252")
        return (done.stderr if status else done.stdout).decode("cp1252")

    run_python.folder = folder
    return run_python


def test_a_folder_is_scored_by_spawned_workers_and_written_in_every_lean_format(run):
    formats = [f"--format={name}" for name in ("html", "npz", "csv", "xml")]
    assert "Zoë" in run("-m", "hypnea", "analyze", "nights", "-o", "out", "-j", "2", *formats)
    summary = (run.folder / "out" / "summary.csv").read_text(encoding="utf-8-sig")
    assert summary.count(",scored,") == 2 and "小明" in summary
    assert "spo2" in run("-m", "hypnea", "inspect", "nights/小明.edf")


def test_a_stream_resumes_from_its_journal(run):
    assert run("-c", RESUME, "nights/Zoë.edf", "journal").split() == ["True", "5400.0"]


def test_the_stream_command_takes_lines_that_end_as_on_windows(run):
    requests = [{"type": "start", "version": 1, "rates": {"spo2": 1}}, {"type": "finish"}]
    requests.insert(1, {"type": "push", "samples": {"spo2": [97] * 60}})
    text = "".join(f"{json.dumps(request)}\r\n" for request in requests).encode()
    replies = [json.loads(line) for line in run("-m", "hypnea", "stream", text=text).splitlines()]
    assert replies[-1]["type"] == "result"


@pytest.mark.parametrize(
    ("words", "package"),
    [(["demo"], "scipy"), (["analyze", "nights/Zoë.edf", "-o", "a.edf"], "pyedflib")],
)
def test_what_the_lean_install_cannot_do_names_the_package_that_it_needs(run, words, package):
    assert f"pip install {package}" in run("-m", "hypnea", *words, status=1)


def fail_to_replace(monkeypatch, times):
    replace, failures = Path.replace, iter(range(times))

    def failing(path, target):
        if next(failures, None) is None:
            return replace(path, target)
        error = PermissionError(errno.EACCES, "Access is denied")
        error.winerror = 5
        raise error

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(files.time, "sleep", lambda seconds: None)


def write(path, text):
    with files.atomic_path(path) as temporary:
        temporary.write_text(text)


def test_a_file_that_another_program_holds_is_waited_for_and_then_named(tmp_path, monkeypatch):
    fail_to_replace(monkeypatch, 2)
    write(tmp_path / "summary.csv", "old")
    fail_to_replace(monkeypatch, 9)
    with pytest.raises(InputError, match="close it in other programs"):
        write(tmp_path / "summary.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_with_no_fcntl_a_lock_is_windows_own_and_lies_beyond_the_data(tmp_path, monkeypatch):
    places = []

    def locking(descriptor, mode, size):
        places.append(os.lseek(descriptor, 0, os.SEEK_CUR))
        if len(places) in (1, 2):
            raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with (tmp_path / "journal").open("ab") as file:
        assert not files.try_lock(file.fileno())
    with EngineCache().exclusively():
        assert len(places) == 3 and min(places) > 10**12


def test_an_input_is_known_under_another_name(tmp_path):
    (tmp_path / "night.edf").touch()
    os.link(tmp_path / "night.edf", tmp_path / "other.edf")
    with pytest.raises(InputError, match="is an input"):
        refuse_to_replace_inputs([tmp_path / "other.edf"], [tmp_path / "night.edf"])
