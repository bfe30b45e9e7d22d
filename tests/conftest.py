import os
import signal
from pathlib import Path

import pytest

# Imported first, so that ONNX Runtime loads with its telemetry off in every test.
from hypnea.runtime.ort import onnxruntime  # noqa: F401

# A shell's background job ignores Ctrl-C, and its children inherit that. Some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Likewise `nohup` and a hang-up. A handler that does nothing is not inherited.
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public recordings, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("HYPNEA_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no public recordings: set HYPNEA_TEST_DATA to their folder")
    return folder


def pytest_addoption(parser):
    parser.addoption(
        "--every-mix", action="store_true", help="trip each safeguard with every mix of signals"
    )
