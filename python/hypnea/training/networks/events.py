"""The split network for apnea, desaturation and artefact (the REST platform's)."""

import torch
from torch import nn

from hypnea.recording import BREATHING_ROLES
from hypnea.tasks.envelopes import OXYGEN_FEATURES, SENSOR_FEATURES, SLEEPER_FEATURES
from hypnea.tasks.events import SECOND_CLASSES
from hypnea.training.networks import blocks
from hypnea.training.networks.airflow_ahi import ChildMargin
from hypnea.training.networks.blocks import BlockSpecs, Network, Tensors

PULSE_FEATURES = 3
ENVELOPE_FEATURES = len(BREATHING_ROLES) * SENSOR_FEATURES + PULSE_FEATURES + SLEEPER_FEATURES


class EventsNetwork(Network):
    """A breathing branch and an SpO2 branch, each ending in a narrow block that a head flattens.

    A head is a convolution of `head_kernel` steps, so one pass over a long input classifies all
    its overlapping windows. With `joint` blocks the breathing branch also sees SpO2, which it needs
    to tell a hypopnea from shallow breathing, and every second is classified as well. On
    `envelopes`, age enters only through `ChildMargin`. With `autoscale`, each signal is scaled by
    its mean and variance over all the training so far.
    """

    def __init__(
        self,
        *,
        window_s: float,
        breathing: BlockSpecs,
        oxygen: BlockSpecs,
        joint: BlockSpecs,
        last: BlockSpecs,
        head_kernel: int,
        head_stride: int,
        envelopes: bool = False,
        autoscale: bool = False,
    ) -> None:
        super().__init__()
        if envelopes and not joint:
            raise ValueError("envelopes need joint blocks")
        self.dense, self.envelopes = bool(joint), envelopes
        if envelopes:
            flow_width, spo2_width = ENVELOPE_FEATURES, OXYGEN_FEATURES
        elif joint:
            flow_width, spo2_width = 16, 3  # Every feature of each input.
        else:
            flow_width, spo2_width = 5, 1  # The signals alone.
        self.scalers = nn.ModuleList(
            Autoscale(width) if autoscale else nn.Identity() for width in (flow_width, spo2_width)
        )
        flow, spo2 = blocks.Stack(flow_width, breathing), blocks.Stack(spo2_width, oxygen)
        self.cnn = nn.ModuleDict({"breathing": flow, "oxygen": spo2})
        features = flow.features
        if joint:
            self.joint = blocks.Stack(flow.features + spo2.features, joint)
            features = self.joint.features
            self.seconds = nn.Conv2d(features, len(SECOND_CLASSES), 1)
        if envelopes:
            self.child = ChildMargin(features, 1)
        self.last_breathing = blocks.Stack(features, last)
        self.last_oxygen = blocks.Stack(spo2.features, last)
        padding = (0, (head_kernel - head_stride) // 2)
        self.heads = nn.ModuleList(
            nn.Conv2d(self.last_oxygen.features, 1, (rows, head_kernel), (1, head_stride), padding)
            for rows in (1, 1, 2)
        )
        self.layer_channels = {
            "apnea": [["airflow"]],
            "desaturation": [["spo2"]],
            "artefact": [["airflow"], ["spo2"]],
        }

    def forward(self, inputs: Tensors) -> Tensors:
        signals = [inputs[role] for role in (*BREATHING_ROLES, "pulse")]
        if self.dense:
            flow = blocks.as_row(*signals, inputs["sleeper" if self.envelopes else "adult"])
            spo2 = blocks.as_row(inputs["spo2"])
        else:
            flow = blocks.as_row(*(signal[:, :1] for signal in signals))
            spo2 = blocks.as_row(inputs["spo2"][:, :1])
        flow, _ = self.cnn.get_submodule("breathing")(self.scalers[0](flow))
        spo2, _ = self.cnn.get_submodule("oxygen")(self.scalers[1](spo2))
        outputs = {}
        if self.dense:
            flow, _ = self.joint(torch.cat([flow, spo2], dim=1))
            outputs["seconds"] = self.seconds(flow).flatten(2)
        if self.envelopes:
            seconds = outputs["seconds"]
            respiratory = seconds[:, :1] + self.child(flow, inputs["adult"])
            outputs["seconds"] = torch.cat([respiratory, seconds[:, 1:]], dim=1)
        ends = [self.last_breathing(flow)[0], self.last_oxygen(spo2)[0]]
        # Each head reads a tensor of its own, so that one backward pass explains all three.
        both = torch.cat(ends, dim=1)
        width = self.last_oxygen.features
        layers = (both[:, :width], both[:, width:], torch.cat(ends, dim=2))
        logits = [head(layer) for head, layer in zip(self.heads, layers, strict=True)]
        outputs["windows"] = torch.cat(logits, dim=1).flatten(2)
        names = (f"layer.{name}" for name in self.layer_channels)
        return outputs | dict(zip(names, layers, strict=True))


class Autoscale(nn.Module):
    """Scales by the statistics of every batch so far, and never by one batch's own."""

    moments: torch.Tensor
    batches: torch.Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("moments", torch.tensor([[0.0], [1.0]]).repeat(1, features))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        if self.training:
            self.batches += 1
            seen = torch.stack([values, values * values]).detach().mean(dim=(1, 3, 4))
            self.moments += (seen - self.moments) / self.batches
        mean, square = self.moments[0, :, None, None], self.moments[1, :, None, None]
        # A sensor that a cohort lacks has no variance, and must not be magnified without bound.
        return (values - mean) * (square - mean * mean + 0.01).rsqrt()
