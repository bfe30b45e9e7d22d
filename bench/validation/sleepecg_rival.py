"""SleepECG's wake, REM and NREM classifier, trained on MESA, run in PyTorch in place of Keras.

This needs `pip install sleepecg h5py`. The features and the weights are SleepECG's own.
"""

import datetime
import io
import warnings
import zipfile
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import sleepecg
import torch
import yaml
from sleepecg.io.sleep_readers import Gender

from hypnea.arrays import Floats, Integers
from hypnea.result_parts import EPOCH_S, LIGHT, REM, WAKE

CLASSIFIER = Path(sleepecg.__file__).parent / "classifiers" / "wrn-gru-mesa-weighted.zip"
# Its outputs after the first, which stands for "undefined".
STAGES = np.array([LIGHT, REM, WAKE])
BATCH_NORM_EPSILON = 1e-3


def stage_with_sleepecg(beats_s: Floats, epochs: int, age_years: float) -> Integers:
    """Return wake, REM, or light for all of NREM.

    It needs a clock time and a sex, and the nights have neither: take a man who lay down at 22:30.
    """
    options, weights = _load()
    record = sleepecg.SleepRecord(
        sleep_stages=np.zeros(epochs),
        sleep_stage_duration=EPOCH_S,
        heartbeat_times=beats_s,
        subject_data=sleepecg.SubjectData(gender=Gender.MALE, age=round(age_years)),
        recording_start_time=datetime.time(22, 30),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        features = sleepecg.extract_features([record], **options["feature_extraction_params"])[0][0]
    values = torch.tensor(np.where(np.isfinite(features), features, options["mask_value"])).float()
    scale, shift, mean, variance = weights["batch_normalization"]
    values = (values - mean) / (variance + BATCH_NORM_EPSILON).sqrt() * scale + shift
    values = (values @ weights["dense"][0] + weights["dense"][1]).relu()
    for layer in ("bidirectional", "bidirectional_1"):
        forward = _run_gru(values, *weights[f"{layer}/forward_layer/cell"])
        backward = _run_gru(values.flip(0), *weights[f"{layer}/backward_layer/cell"]).flip(0)
        values = torch.cat([forward, backward], dim=1)
    logits = values @ weights["dense_1"][0] + weights["dense_1"][1]
    return STAGES[logits[:, 1:].argmax(dim=1).numpy()]


@cache
def _load() -> tuple[dict, dict[str, list[torch.Tensor]]]:
    weights = {}

    def keep(name: str, group: h5py.Group) -> None:
        if name.endswith("/vars"):
            arrays = [torch.tensor(group[key][()]) for key in sorted(group)]
            weights[name.removesuffix("/vars")] = arrays

    with zipfile.ZipFile(CLASSIFIER) as outer:
        options = yaml.safe_load(outer.read("info.yml"))
        with zipfile.ZipFile(io.BytesIO(outer.read("classifier.keras"))) as inner:
            h5py.File(io.BytesIO(inner.read("model.weights.h5")))["layers"].visititems(keep)
    return options, weights


def _run_gru(
    values: torch.Tensor, kernel: torch.Tensor, recurrent: torch.Tensor, biases: torch.Tensor
) -> torch.Tensor:
    def reorder(gates: torch.Tensor) -> torch.Tensor:
        # Keras keeps the update gate first, and PyTorch the reset gate.
        update, reset, new = gates.chunk(3)
        return torch.cat([reset, update, new])

    gru = torch.nn.GRU(len(kernel), len(recurrent)).requires_grad_(requires_grad=False)
    for parameter, gates in zip(gru.parameters(), (kernel.T, recurrent.T, *biases), strict=True):
        parameter.copy_(reorder(gates))
    return gru(values)[0]
