import pytest
from tiny_bundles import make_bundle

from hypnea.cli import doctor, main
from hypnea.runtime import Bundle


@pytest.fixture
def run_doctor(no_gpu, tmp_path, monkeypatch, capsys):
    folder = make_bundle(tmp_path / "tiny").folder
    monkeypatch.setattr(doctor, "open_bundles", lambda models: {"tiny": Bundle.open(folder)})
    monkeypatch.setattr(doctor, "TASKS", {"tiny": None})
    monkeypatch.setattr(doctor.known_nights, "DEVICES", {})  # They need the shipped models.
    return lambda *options: (main(["doctor", *options]), *capsys.readouterr())


def test_without_a_gpu_it_says_so_and_succeeds(run_doctor):
    status, out, err = run_doctor()
    assert (status, err) == (0, "")
    for text in ("CPU kernels", "tiny/deeplift", "Backend tensorrt: not available", "No GPU"):
        assert text in out


def test_building_without_a_gpu_fails(run_doctor):
    status, _, err = run_doctor("--build")
    assert status == 1 and "install" in err


def test_building_leaves_every_engine_in_the_cache(run_doctor, trt):
    for _ in range(2):
        status, out, _ = run_doctor("--build", "--precision", "fp16")
        assert (status, len(trt.builds)) == (0, 3)
        assert "Fake Orin" in out and "All 3 engines" in out and "will use tensorrt" in out


def test_building_fails_if_the_engines_cannot_be_kept(run_doctor, install_tensorrt, tmp_path):
    install_tensorrt()
    (tmp_path / "cache").touch()
    assert run_doctor()[0] == 0
    status, _, err = run_doctor("--build")
    assert status == 1 and "could not be kept" in err


def test_a_backend_with_wrong_answers_fails(run_doctor, provider):
    provider.trouble = "wrong"
    status, out, err = run_doctor()
    assert status == 1 and "known answer" in out and "failed on cuda" in err


def test_a_damaged_file_fails(run_doctor, tmp_path):
    (tmp_path / "tiny" / "gradients.onnx").write_bytes(b"")
    status, _, err = run_doctor()
    assert status == 1 and "gradients.onnx does not match" in err


def test_on_a_jetson_it_never_says_to_remove_onnx_runtime(run_doctor, monkeypatch):
    monkeypatch.setattr(doctor.board, "is_arm_linux", lambda: True)
    monkeypatch.setattr(doctor, "_version", lambda package: None)
    status, out, _ = run_doctor()
    assert status == 0 and "uninstall" not in out and "use the tensorrt backend" in out


def test_whole_nights_are_scored_on_tensorrt_too(install_tensorrt, monkeypatch, capsys):
    install_tensorrt()
    monkeypatch.setattr(doctor.known_nights, "DEVICES", {"chest strap": ("beats",)})
    found = {}
    assert doctor._check_nights("tensorrt", "fp16", found)
    assert found["nights"]["chest strap"]["found"] != found["nights"]["chest strap"]["stored"]
