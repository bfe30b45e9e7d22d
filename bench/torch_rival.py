"""The same weights through pyEDFlib, SciPy and PyTorch autograd.

The rival borrows hypnea's rules, beat detector, normalisation and windowing, so that it gives the
same answer and is charged only for what those three libraries replace. It runs its
models in turn, and gives its threads to PyTorch.
"""

from pathlib import Path
from unittest import mock

import numpy as np
import pyedflib
import torch

import hypnea
from bench import scipy_dsp
from bench.harness import Setup
from hypnea import dsp
from hypnea.cleaning import downsampling
from hypnea.io.edf.writer import CHANNELS
from hypnea.recording import Signal
from hypnea.training.networks import load_network

ROLE_OF_LABEL = {label: role for role, (label, *_) in CHANNELS.items()}


class TorchSession:
    def __init__(self, network, device, manifest):
        self.network = network.eval().requires_grad_(requires_grad=False)
        self.network.to(device, memory_format=torch.channels_last)
        self.device, self.explained_output = device, manifest.explained_output
        self.winners_only = manifest.settings.get("explains_winners", False)

    def run(self, chunks, outputs):
        for chunk in chunks:
            inputs = {
                name: torch.as_tensor(values, dtype=torch.float32, device=self.device)
                for name, values in chunk.items()
            }
            if "seed" in inputs:
                results = self._explain(
                    inputs, [name[4:] for name in outputs if name[:4] == "cam."]
                )
            else:
                with torch.inference_mode():
                    results = self.network(inputs)
            yield {name: results[name].detach().cpu().numpy() for name in outputs}

    def _explain(self, inputs, layers):
        seed = inputs.pop("seed")
        results = self.network({name: values.requires_grad_() for name, values in inputs.items()})
        activations = [results[f"layer.{name}"] for name in layers]
        if self.winners_only:
            seed = seed * (results["stages"] == results["stages"].amax(1, keepdim=True))
        # Each sleep stage has a backward pass of its own, after one forward pass.
        seeds = [seed]
        if self.explained_output == "stages":
            seeds = [seed * one[:, None] for one in torch.eye(seed.shape[1], device=self.device)]
        passes = [
            torch.autograd.grad(
                results[self.explained_output], activations, one, retain_graph=len(seeds) > 1
            )
            for one in seeds
        ]
        for name, activation, *gradients in zip(layers, activations, *passes, strict=True):
            maps = [(activation.detach() * g.mean(-1, keepdim=True)).sum(1) for g in gradients]
            results[f"cam.{name}"] = torch.cat(maps, dim=1).relu()
        return results


class TorchBackend:
    name = "pytorch"

    def __init__(self, setup: Setup):
        torch.set_num_threads(setup.threads)
        self.device = "cpu" if setup.backend == "cpu" else "cuda"
        self.passed_over, self.sessions = {}, {}

    def load(self, bundle, graph):
        manifest = bundle.manifest
        if manifest.name not in self.sessions:
            session = TorchSession(load_network(bundle), self.device, manifest)
            self.sessions[manifest.name] = session
        return self.sessions[manifest.name]


def read(path: Path) -> hypnea.Recording:
    signals = {}
    with pyedflib.EdfReader(str(path)) as file:
        for index, label in enumerate(file.getSignalLabels()):
            if label not in ROLE_OF_LABEL:
                continue
            role, values = ROLE_OF_LABEL[label], file.readSignal(index).astype(np.float32)
            if role in ("spo2", "pulse"):
                values[values < 1] = np.nan
            signals[role] = Signal(values, file.getSampleFrequency(index), label)
    return hypnea.Recording(signals)


def open_analyzer(setup: Setup) -> hypnea.Analyzer:
    """This changes hypnea.dsp for good, so call it only in the rival's own process."""
    for function in scipy_dsp.REPLACEMENTS:
        setattr(dsp, function.__name__, function)
    downsampling.Resampler = scipy_dsp.Resampler
    with mock.patch("hypnea.analyzer.open_backend", return_value=TorchBackend(setup)):
        return hypnea.Analyzer(threads=1, models=setup.models)
