"""Stacked two-branch CNN on ECG and SpO2 (García-Vicente et al.)."""

from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional

from hypnea.night import ECG_HZ
from hypnea.tasks.pulse_features import RHYTHM_FEATURES
from hypnea.training.networks import blocks
from hypnea.training.networks.blocks import BlockSpecs, Network, Tensors

GATE_SLOPE = 3.0


class EcgNetwork(Network):
    """As published, each branch reads its segments and dense layers give one rate for the night.

    With `rhythm` blocks the ECG branch goes on with the beat rate beside it, `joint` blocks take
    the place of flattening, and events are counted step by step. With no `ecg` blocks as well,
    the beat rate is all that is read of the heart, and age can only add a child's events to those
    that an adult would be given.

    Every harmless arousal looks a little like an event, and those fractions add up to several an
    hour. So, once trained, steps whose `event` is under `least_logit` fade out of the count.
    """

    def __init__(
        self,
        *,
        window_s: int,
        ecg: BlockSpecs,
        oxygen: BlockSpecs,
        rhythm: BlockSpecs,
        joint: BlockSpecs,
        dense: Sequence[int],
        dropout: float,
        ecg_segments: int = 1,
        spo2_segments: int = 1,
        he_normal: bool = False,
        least_logit: float | None = None,
    ) -> None:
        super().__init__()
        self.dense_counts, self.hours = bool(rhythm), window_s / 3600
        self.least_logit = least_logit
        self.segments = {"ecg": ecg_segments, "spo2": spo2_segments}
        branches = {"ecg": blocks.Stack(1, ecg), "spo2": blocks.Stack(3 if rhythm else 1, oxygen)}
        self.cnn = nn.ModuleDict(branches)
        self.dropout = nn.Dropout(dropout)
        self.layer_channels = blocks.describe_layers("spo2", branches["spo2"], ["spo2"])
        if rhythm:
            beats = branches["ecg"].features + 4 if ecg else RHYTHM_FEATURES
            self.rhythm = blocks.Stack(beats, rhythm)
            self.joint = blocks.Stack(self.rhythm.features + branches["spo2"].features, joint)
            self.head = blocks.DenseHead(self.joint.features, dense[0])
            self.child_head = None if ecg else blocks.DenseHead(self.joint.features, dense[0])
            self.layer_channels |= blocks.describe_layers("ecg", self.rhythm, ["ecg"])
            return
        self.layer_channels |= blocks.describe_layers("ecg", branches["ecg"], ["ecg"])
        samples = {"ecg": window_s * ECG_HZ, "spo2": window_s}
        tokens = {
            role: stack.features * stack.steps(samples[role] // self.segments[role])
            for role, stack in branches.items()
        }
        self.pretraining = nn.ModuleDict({role: nn.Linear(tokens[role], 1) for role in tokens})
        self.rate = nn.Sequential()
        features = sum(tokens[role] * self.segments[role] for role in tokens)
        for units in dense:
            self.rate.extend([nn.Linear(features, units), nn.ReLU()])
            features = units
        self.rate.append(nn.Linear(features, 1))
        if he_normal:
            self.apply(_start_he_normal)

    def forward(self, inputs: Tensors) -> Tensors:
        return self.count_steps(inputs) if self.dense_counts else self.count_night(inputs)

    def count_steps(self, inputs: Tensors) -> Tensors:
        beats = blocks.as_row(inputs["beat_rate"])
        if self.child_head is None:
            waveform, _ = self.cnn.get_submodule("ecg")(blocks.as_row(inputs["ecg"]))
            beats = torch.cat(
                [self.dropout(waveform), beats, blocks.as_row(inputs["adult"])], dim=1
            )
        heart, heart_layers = self.rhythm(beats)
        oxygen, oxygen_layers = self.cnn.get_submodule("spo2")(blocks.as_row(inputs["spo2"]))
        features, _ = self.joint(self.dropout(torch.cat([heart, oxygen], dim=1)))
        layers = blocks.name_layers("ecg", heart_layers) | blocks.name_layers("spo2", oxygen_layers)
        outputs = self.head(features)
        if self.child_head is not None:
            step_s = int(beats.shape[3]) // int(features.shape[3])
            child = 1 - functional.avg_pool1d(inputs["adult"], step_s)
            extra = self.child_head(features)
            outputs = {
                "event": outputs["event"] + child * functional.softplus(extra["event"]),
                "counts": outputs["counts"] + child * extra["counts"],
            }
        if self.least_logit is not None and not self.training:
            margin = GATE_SLOPE * (outputs["event"] - self.least_logit)
            outputs["counts"] = outputs["counts"] * margin.sigmoid()
        return outputs | layers

    def count_night(self, inputs: Tensors) -> Tensors:
        outputs: Tensors = {}
        flat = []
        for role, segments in self.segments.items():
            pieces = blocks.fold_segments(blocks.as_row(inputs[role][:, :1]), segments)
            features, layers = self.cnn.get_submodule(role)(pieces)
            tokens = blocks.flatten_segments(features, segments)
            flat.append(tokens.flatten(1))
            outputs |= blocks.name_layers(role, layers)
            if self.training:
                outputs[f"pretraining.{role}"] = self.pretraining[role](tokens).transpose(1, 2)
        rate = self.rate(self.dropout(torch.cat(flat, dim=1)))
        return outputs | {"counts": rate.unsqueeze(2) * self.hours}


def _start_he_normal(layer: nn.Module) -> None:
    if isinstance(layer, nn.Conv2d | nn.Linear):
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)
