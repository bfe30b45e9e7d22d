import warnings

import numpy as np
import onnx
import pytest
import torch
from graph_checks import assert_close, run, signal
from torch import nn

from hypnea import Analyzer
from hypnea.cli import main
from hypnea.graphs import check_tensorrt
from hypnea.graphs.foreign import convert
from hypnea.graphs.shapes import simplify, write_model
from hypnea.runtime import Bundle
from hypnea.simulation import simulate

WINDOW = 600
RECIPE = f"""
[settings]
window_s = {WINDOW}
margin_s = 0
max_batch = 3
rate_hz = 1
spo2_hz = 1
step_s = 1
[network]
[fit]
batch = 1
learning_rate = 0.1
"""


class Counter(nn.Module):
    """What another team might write: Conv1d, a GRU, and the batch size in a reshape."""

    def __init__(self, last=nn.functional.softplus, rows=1):
        super().__init__()
        torch.manual_seed(0)
        self.cnn = nn.Sequential(nn.Conv1d(1, 4, 5, padding=2), nn.ReLU(), nn.MaxPool1d(2))
        self.gru, self.count = nn.GRU(200, 3, batch_first=True), nn.Linear(18, rows)
        self.last = last

    def forward(self, spo2):
        batch = int(spo2.shape[0])
        epochs = self.cnn(spo2.reshape(batch * 6, 1, -1)).reshape(batch, 6, -1)
        return self.last(self.count(self.gru(epochs)[0].reshape(batch, -1)))


def save(folder, network, inputs=None, outputs=("counts",), batch=1, opset=13, **options):
    inputs = inputs or {"spo2": (WINDOW,)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network.eval(),
            tuple(torch.zeros(batch, *shape) for shape in inputs.values()),
            folder / "mine.onnx",
            input_names=list(inputs),
            output_names=list(outputs),
            opset_version=opset,
            dynamo=False,
            **options,
        )


def export(folder, *options, model="spo2_ahi", recipe=RECIPE):
    (folder / "mine.toml").write_text(recipe or "")
    paths = ["--onnx", folder / "mine.onnx", "--output", folder / "models"]
    paths += ["--recipe", folder / "mine.toml"] if recipe else []
    return main(["export", model, *map(str, [*paths, *options])])


@pytest.mark.parametrize(("opset", "batch"), [(11, 1), (17, 4), (20, 1)])
def test_a_fixed_batch_model_of_any_opset_computes_the_same_in_its_bundle(tmp_path, opset, batch):
    network = Counter(nn.functional.gelu)
    save(tmp_path, network, batch=batch, opset=opset)
    assert export(tmp_path) == 0
    bundle = Bundle.open(tmp_path / "models" / "spo2_ahi")
    inputs = {name: signal(3, *shape) for name, shape in bundle.manifest.inputs.items()}
    counts = run(onnx.load_from_string(bundle.read_graph("model")), inputs)["counts"]
    assert_close(counts, network(inputs["spo2"][:, 0])[..., None])


def test_an_exported_bundle_scores_and_explains_and_says_it_is_uncalibrated(tmp_path, capsys):
    save(tmp_path, Counter())
    assert export(tmp_path, "--evidence", "Trained on our own nights.") == 0
    assert "not calibrated" in capsys.readouterr().err
    with Analyzer(models=tmp_path / "models") as analyzer:
        result = analyzer.analyze(simulate(0, hours=2, roles=["spo2"]).recording)
    assert "our own nights. Its confidence has not been calibrated." in result.evidence
    (heatmap,) = result.explanations
    assert (heatmap.channel, len(heatmap.values), heatmap.values.max()) == ("spo2", 7200, 1)


class Stager(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.rows = nn.Sequential(nn.Conv2d(1, 4, (1, 30), (1, 30)), nn.ReLU())
        self.classify = nn.Conv2d(4, 4, (2, 1))

    def forward(self, pulse, spo2):
        return self.classify(self.rows(torch.stack([spo2, pulse], 2))).flatten(2)


def save_stager(folder, length=WINDOW):
    inputs = {"pulse": (1, length), "spo2": (1, length)}
    axes = {name: {0: "batch", 2: "time"} for name in inputs} if length == WINDOW else None
    save(folder, Stager(), inputs, ["stages"], dynamic_axes=axes)


@pytest.mark.parametrize(
    ("options", "channels"),
    [((), (("pulse", "spo2"),) * 2), (("--rows", "spo2,pulse"), (("spo2",), ("pulse",)))],
)
def test_rows_are_told_apart_only_when_the_user_names_them(tmp_path, options, channels):
    save_stager(tmp_path)
    assert export(tmp_path, *options, model="staging") == 0
    (layer,) = Bundle.open(tmp_path / "models" / "staging").manifest.layers
    assert (layer.name, layer.channels) == ("bottleneck", channels)


def test_a_model_of_the_obstructive_index_is_recorded_as_one(tmp_path):
    save(tmp_path, Counter())
    assert export(tmp_path, "--index", "obstructive", "--evidence", "Learnt at our clinic.") == 0
    with Analyzer(models=tmp_path / "models") as analyzer:
        result = analyzer.analyze(simulate(1, age_years=6, ahi=9, hours=2).recording, explain=False)
    assert "our clinic" in result.obstructive.evidence
    assert "our clinic" not in result.evidence
    assert Bundle.open(tmp_path / "models" / "spo2_ahi").manifest.training["index"] == "obstructive"


def test_a_model_for_the_first_releases_window_needs_no_recipe(tmp_path):
    convolutions = nn.Sequential(nn.Conv1d(3, 2, 1), nn.ReLU(), nn.Conv1d(2, 1, 60, stride=60))
    save(tmp_path, convolutions, {"spo2": (3, 7200)})
    assert export(tmp_path, recipe=None) == 0
    settings = Bundle.open(tmp_path / "models" / "spo2_ahi").manifest.settings
    assert settings == {"window_s": 7200, "margin_s": 120}


def test_the_recipe_is_told_from_the_inputs_length(tmp_path, capsys):
    save_stager(tmp_path)
    assert export(tmp_path, model="staging", recipe=None) == 1
    assert "give --recipe" in capsys.readouterr().err
    save_stager(tmp_path, 43200)
    assert export(tmp_path, model="staging", recipe=None) == 0
    assert Bundle.open(tmp_path / "models" / "staging").manifest.recipe == "published"


def test_scored_nights_calibrate_the_bundle(tmp_path, public_folder):
    save_stager(tmp_path)
    assert export(tmp_path, "--data", public_folder, "--split", "all", model="staging") == 0
    manifest = Bundle.open(tmp_path / "models" / "staging").manifest
    assert manifest.calibration["temperature"] != 1
    assert "calibrated" not in manifest.evidence


@pytest.fixture
def public_folder(tmp_path):
    (tmp_path / "data" / "nights").mkdir(parents=True)
    night = simulate(0, hours=2)
    signals = {role: one.values for role, one in night.recording.signals.items()}
    np.savez(tmp_path / "data" / "nights" / "a.npz", stages=night.stages, **signals)
    table = "night,source,subject,split,age,ahi\na,simulated,a,val,6,\n"
    (tmp_path / "data" / "nights.csv").write_text(table)
    return tmp_path / "data"


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.branches = nn.ModuleList(nn.Conv1d(1, 2, 5, 5) for _ in range(3))

    def forward(self, airflow, spo2):
        pairs = zip(self.branches, (airflow, spo2, airflow), strict=True)
        layers = [branch(values).relu() for branch, values in pairs]
        return torch.cat([layer.sum(1, keepdim=True) for layer in layers], 1), *layers


def test_events_needs_a_layer_for_each_class_which_outputs_may_mark(tmp_path, capsys):
    inputs = {"airflow": (1, WINDOW), "spo2": (1, WINDOW)}
    save(tmp_path, Detector(), inputs, ["windows", "a", "b", "c"])
    assert export(tmp_path, model="events") == 1
    assert "--layer CLASS=TENSOR" in capsys.readouterr().err
    named = ["--layer=apnea=a", "--layer=desaturation=b", "--layer=artefact=c"]
    assert export(tmp_path, *named, model="events") == 0
    marked = ["windows", "layer.apnea", "layer.desaturation", "layer.artefact"]
    save(tmp_path, Detector(), inputs, marked)
    assert export(tmp_path, model="events") == 0
    manifest = Bundle.open(tmp_path / "models" / "events").manifest
    assert list(manifest.outputs) == ["windows"]
    assert [layer.channels[0][0] for layer in manifest.layers] == ["airflow", "spo2", "airflow"]


@pytest.mark.parametrize(
    ("network", "saving", "options", "message"),
    [
        (Counter(torch.sin), {}, (), "Cannot differentiate the Sin operator"),
        (Counter(torch.atan), {}, (), "uses the operator Atan"),
        (Counter(), {"inputs": {"oxygen": (WINDOW,)}}, (), "spo2 [batch, 3, 600]"),
        (Counter(), {"inputs": {"spo2": (2, 300)}}, (), "input 'spo2' is [1, 2, 300]"),
        (Counter(), {"outputs": ["ahi"]}, (), "needs one named 'counts'"),
        (Counter(rows=2), {}, (), "make it [batch, 1, steps]"),
        (Counter(lambda x: (-x.abs()).log()), {}, (), "not finite"),
        (Counter(lambda x: x.cumsum(0)), {}, (), "changes when windows are run together"),
        (Counter(), {}, ("--layer", "nowhere"), "such as /cnn/cnn.1/Relu_output_0"),
        (Counter(), {}, ("--rows", "ecg"), "no heatmap on 'ecg'"),
    ],
)
def test_an_unfit_model_gets_one_sentence_and_no_bundle(
    tmp_path, capsys, network, saving, options, message
):
    save(tmp_path, network, **saving)
    assert export(tmp_path, *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "models").exists()


def test_a_count_that_includes_the_margins_is_refused(tmp_path, capsys):
    save(tmp_path, Counter())
    assert export(tmp_path, recipe=RECIPE.replace("margin_s = 0", "margin_s = 60")) == 1
    assert "steps of 600 s" in capsys.readouterr().err


@pytest.mark.parametrize("content", [None, b"", b"not a model"])
def test_a_missing_or_foreign_file_is_named(tmp_path, capsys, content):
    if content is not None:
        (tmp_path / "mine.onnx").write_bytes(content)
    assert export(tmp_path) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "mine.onnx" in line


def test_newer_operators_are_rewritten_for_opset_17():
    original = onnx.parser.parse_model("""
        <ir_version: 9, opset_import: ["": 20]>
        test (float[batch, 4, 8] x) => (float[batch, 2, 1] y)
        <int64[1] last = {-1}, float[3] scales = {1, 1, 2}> {
            a, b = Split<axis = 1, num_outputs = 2>(x)
            c = Gelu<approximate = "tanh">(a)
            d = Resize<antialias = 0, keep_aspect_ratio_policy = "stretch">(b, , scales)
            e = AveragePool<kernel_shape = [2], strides = [2], dilations = [1]>(d)
            f = Mul(c, e)
            y = ReduceMean<noop_with_empty_axes = 0>(f, last)
        }""")
    model, inputs = write_model(simplify(convert(original, None))), {"x": signal(3, 4, 8)}
    check_tensorrt(model)
    assert_close(run(model, inputs)["y"], run(original, inputs)["y"])
