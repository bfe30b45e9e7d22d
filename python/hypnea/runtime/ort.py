"""Import ONNX Runtime: when it is first needed, only where that is safe, with its telemetry off."""

import importlib.util
import os
import re
import sys
import threading
from pathlib import Path
from typing import Any

from hypnea.errors import BackendError
from hypnea.runtime import board

# On aarch64 these abort the process, at import or as a graph loads, if a core is offline
# (onnxruntime issues 24092, 24221 and 25103).
FIRST_ABORTING, LAST_ABORTING = (1, 19), (1, 26)
_TELEMETRY_SWITCH = "ORT_DISABLE_TELEMETRY"

_lock = threading.Lock()
_loaded: Any = None


def load_onnxruntime() -> Any:
    """Return the module. Raise BackendError if it is missing, or would end the process."""
    global _loaded
    if _loaded is None:
        with _lock:
            _refuse_if_it_would_abort()
            _loaded = _import_quietly()
    return _loaded


def installed_version() -> str | None:
    """Read from the module's source if need be: several distributions install that one module."""
    if version := getattr(sys.modules.get("onnxruntime"), "__version__", None):
        return str(version)
    try:
        spec = importlib.util.find_spec("onnxruntime")
        source = Path(spec.origin).read_text("utf-8") if spec and spec.origin else ""
    except (OSError, ValueError):
        return None
    match = re.search(r"""(?m)^__version__ = ["'](.+?)["']""", source)
    return match[1] if match else None


def release() -> tuple[int, ...]:
    """The major and minor version, or nothing."""
    return tuple(map(int, re.findall(r"\d+", installed_version() or "")[:2]))


def __getattr__(name: str) -> Any:
    if name == "onnxruntime":
        return load_onnxruntime()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _refuse_if_it_would_abort() -> None:
    is_exposed = board.is_arm_linux() and board.has_cores_offline()
    if not (is_exposed and FIRST_ABORTING <= release() <= LAST_ABORTING):
        return
    # No release after the aborting ones has a wheel for Python 3.10.
    wanted = "'onnxruntime==1.18.1' 'numpy<2'"
    if sys.version_info >= (3, 11):
        wanted = "'onnxruntime>=1.27'"
    raise BackendError(
        f"ONNX Runtime {installed_version()} aborts the process on ARM while some cores are "
        f"offline, as they are here: run pip install {wanted}, or choose a power mode that keeps "
        "every core on (on a Jetson, with nvpmodel)."
    )


def _import_quietly() -> Any:
    """Recent builds store a device identifier and upload usage events unless told as they load.

    A host application that has set the switch, either way, keeps its choice and its environment.
    """
    was_unset = _TELEMETRY_SWITCH not in os.environ
    os.environ.setdefault(_TELEMETRY_SWITCH, "1")
    try:
        return importlib.import_module("onnxruntime")
    except ImportError as error:
        cause = " ".join(str(error).split())[:200] or "it was built for another NumPy"
        raise BackendError(
            f"ONNX Runtime cannot be imported ({cause}): install onnxruntime again, and with its "
            "version 1.18, 'numpy<2' too.",
            code="package_missing",
            package="onnxruntime",
        ) from error
    finally:
        if was_unset:
            del os.environ[_TELEMETRY_SWITCH]
