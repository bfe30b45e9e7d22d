import ast
import re
import subprocess
import sys
from pathlib import Path

import hypnea
from hypnea.io.edf.writer import write_edf
from hypnea.recording import ROLES
from hypnea.simulation import simulate

PACKAGE = Path(hypnea.__file__).parent
LAYERS = [
    {"__version__", "_kernels", "errors", "arrays", "files", "messages", "threads"},
    {"result_parts", "model_names", "positions", "units"},
    {"conditions", "left_out"},
    {"released_paths"},
    {"dsp"},
    {"recording"},
    {"night"},
    {"cleaning"},
    {"io"},
    {"rules"},
    {"runtime"},
    {"explain"},
    {"tasks"},
    {"detection"},
    {"result"},
    {"interpret"},
    {"revision"},
    {"analyzer"},
    {"report", "batch", "streaming", "known_nights"},
    {"simulation"},
    {"__init__"},
    {"graphs", "cohorts"},
    {"evaluation"},
    {"bundling"},
    {"training"},
    {"shipped"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
# Result.save, .plot, .revise and Analyzer.stream import what they need when they are called.
EXCEPTIONS = {("result", "report"), ("result", "revision"), ("analyzer", "streaming")}

SCORE_A_NIGHT = """
import sys
import numpy, onnxruntime
before = {name.split(".")[0] for name in sys.modules}
import hypnea
assert hypnea.analyze(sys.argv[1]).explanations
print(*{name.split(".")[0] for name in sys.modules} - before - sys.stdlib_module_names)
print(*{name.split(".")[1] for name in sys.modules if name.startswith("hypnea.")})
"""


def imported_parts(path):
    """The parts of hypnea that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "hypnea":
                    yield part if part in HEIGHT else "__init__"


def test_imports_point_only_to_lower_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        upward += [
            f"{path.relative_to(PACKAGE)} imports {part}"
            for part in imported_parts(path)
            if HEIGHT[part] > HEIGHT[owner] and (owner, part) not in EXCEPTIONS
        ]
    assert upward == []


def test_scoring_a_night_loads_only_numpy_and_onnx_runtime(tmp_path):
    night = tmp_path / "night.edf"
    write_edf(night, simulate(0, hours=1.5, roles=ROLES).recording)
    scored = subprocess.run(
        [sys.executable, "-c", SCORE_A_NIGHT, night], capture_output=True, text=True
    )
    assert scored.returncode == 0, scored.stderr
    packages, parts = (set(line.split()) for line in scored.stdout.splitlines())
    assert {name for name in packages if not name.startswith("_")} == {"hypnea"}
    assert not parts & {"cli", "simulation", "training", "shipped"}


def test_each_models_name_is_written_out_once():
    # The other two models' names are also plain words, with other uses.
    names = re.compile(r"""["'](spo2_ahi|airflow_ahi|ecg_ahi)["']""")
    files = [p.name for p in PACKAGE.rglob("*.py") if names.search(p.read_text("utf-8"))]
    assert files == ["model_names.py"]


def test_only_training_needs_pytorch():
    users = [
        p
        for p in PACKAGE.rglob("*.py")
        if re.search(r"(?m)^\s*(import|from) torch", p.read_text("utf-8"))
    ]
    assert {path.relative_to(PACKAGE).parts[0] for path in users} == {"training", "shipped"}
