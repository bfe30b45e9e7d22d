"""U-Net for sleep stages from pulse rate and SpO2 (Vaquerizo-Villar et al.)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hypnea.result_parts import STAGE_NAMES
from hypnea.tasks.pulse_features import CLOCK_FEATURES, STAGING_FEATURES, STAGING_OXYGEN_FEATURES
from hypnea.training.networks import blocks
from hypnea.training.networks.blocks import BlockSpecs, Network, Tensors

DEEP_FOR_LIGHT = (0.0, -0.5, 1.5, 0.0)


class StagingNetwork(Network):
    """As published, each of `signals` is a row of every activation.

    Without `all_features` only the standardised signals are read. With `oxygen` blocks the U-Net
    reads the pulse alone, and SpO2 joins it at the bottleneck. Several `members` are each trained
    on their own loss and then averaged, which steadies a fit to few nights. Once trained,
    the logits gain `stage_bias` and are divided by `temperature`.
    """

    def __init__(
        self,
        *,
        window_s: int,
        members: int,
        all_features: bool = True,
        signals: Sequence[str] = ("pulse", "spo2"),
        oxygen: BlockSpecs = (),
        temperature: float = 1.0,
        stage_bias: Sequence[float] = (),
        **shape: Any,
    ) -> None:
        super().__init__()
        self.temperature, self.stage_bias = temperature, tuple(stage_bias)
        self.all_features, self.signals, self.narrow = all_features, tuple(signals), bool(oxygen)
        self.unets: list[UNet | NarrowUNet] = []
        for _ in range(members):
            if oxygen:
                self.unets.append(NarrowUNet(STAGING_FEATURES + CLOCK_FEATURES + 1, **shape))
            else:
                self.unets.append(UNet(8 if all_features else 1, len(signals), **shape))
        self.cnn = nn.ModuleList(self.unets)
        self.layer_channels = {"bottleneck": [[signal] for signal in signals]}
        if oxygen:
            width = members * shape["bottleneck"][-1]["filters"]
            self.oxygen = blocks.Stack(
                STAGING_OXYGEN_FEATURES, [*oxygen, {"filters": width, "kernel": 1}]
            )
            self.youth = nn.Parameter(torch.zeros(()))

    def forward(self, inputs: Tensors) -> Tensors:
        signals = self._read(inputs)
        skips = [unet.encode(signals) for unet in self.unets]
        joined = bottleneck = torch.cat([levels.pop() for levels in skips], dim=1)
        if self.narrow:
            oxygen, _ = self.oxygen(blocks.as_row(inputs["spo2"]))
            bottleneck = torch.cat([bottleneck, oxygen], dim=2)
            joined = bottleneck.sum(dim=2, keepdim=True)
        parts = joined.split(int(joined.shape[1]) // len(self.unets), dim=1)
        logits = [
            unet.decode(part, levels)
            for unet, part, levels in zip(self.unets, parts, skips, strict=True)
        ]
        prior = self._deepen(inputs["age"], int(logits[0].shape[2])) if self.narrow else 0
        if self.training:
            return {f"stages.{index}": member + prior for index, member in enumerate(logits)}
        stages = sum(logits[1:], logits[0]) / len(logits) + prior
        if self.stage_bias:
            stages = stages + stages.new_tensor(self.stage_bias)[:, None]
        if self.temperature != 1:
            stages = stages / self.temperature
        return {"stages": stages, "layer.bottleneck": bottleneck}

    def _read(self, inputs: Tensors) -> Tensor:
        if self.narrow:
            return blocks.as_row(inputs["pulse"], inputs["clock"], inputs["age"][:, :1])
        rows = [
            blocks.as_row(signal, inputs["clock"]) if self.all_features else signal[:, :1, None]
            for signal in (inputs[name] for name in self.signals)
        ]
        return torch.cat(rows, dim=2)

    def _deepen(self, age: Tensor, steps: int) -> Tensor:
        """Youth only trades light sleep for deep, so that it barely moves the sleep time."""
        youth = functional.avg_pool1d(age[:, 1:], int(age.shape[2]) // steps)
        return youth * (self.youth * youth.new_tensor(DEEP_FOR_LIGHT)[:, None])


class NarrowUNet(nn.Module):
    """One row. Each level of `encoder` halves the time, and the decoder adds its skips."""

    def __init__(
        self,
        features: int,
        *,
        encoder: Sequence[BlockSpecs],
        bottleneck: BlockSpecs,
        decoder: Sequence[BlockSpecs],
        dropout: float,
    ) -> None:
        super().__init__()
        self.dropout = nn.Dropout2d(dropout)
        levels = []
        for specs in (*encoder, bottleneck, *decoder):
            levels.append(blocks.Stack(features, specs))
            features = levels[-1].features
        self.encoder = nn.ModuleList(levels[: len(encoder) + 1])
        self.decoder = nn.ModuleList(levels[len(encoder) + 1 :])
        self.classify = nn.Conv2d(features, len(STAGE_NAMES), 1)

    def encode(self, values: Tensor) -> list[Tensor]:
        """Return each level's output, the bottleneck's at the end."""
        skips = []
        for level in self.encoder:
            values = self.dropout(level(values)[0])
            skips.append(values)
        return skips

    def decode(self, values: Tensor, skips: Sequence[Tensor]) -> Tensor:
        for level, skip in zip(self.decoder, skips[::-1], strict=False):
            values, _ = level(functional.interpolate(values, scale_factor=(1.0, 2.0)) + skip)
        return self.classify(values).flatten(2)


class UNet(nn.Module):
    """The decoder climbs as many levels as it has specs, so a short one answers per epoch."""

    def __init__(
        self,
        features: int,
        rows: int,
        *,
        encoder: Sequence[BlockSpecs],
        bottleneck: BlockSpecs,
        decoder: Sequence[BlockSpecs],
        dropout: float,
        drop_whole_maps: bool,
        norm_last: bool,
    ) -> None:
        super().__init__()
        self.dropout = (nn.Dropout2d if drop_whole_maps else nn.Dropout)(dropout)
        levels = []
        for specs in (*encoder, bottleneck):
            levels.append(blocks.Stack(features, specs, norm_last=norm_last))
            features = levels[-1].features
        self.encoder = nn.ModuleList(levels)
        self.upsample, self.decoder = nn.ModuleList(), nn.ModuleList()
        for specs, skip in zip(decoder, reversed(levels[:-1]), strict=False):
            self.upsample.append(nn.ConvTranspose2d(features, skip.features, (1, 2), (1, 2)))
            level = blocks.Stack(2 * skip.features, specs, norm_last=norm_last)
            self.decoder.append(level)
            features = level.features
        self.classify = nn.Conv2d(features, len(STAGE_NAMES), (rows, 1))

    def encode(self, values: Tensor) -> list[Tensor]:
        """Return each level's last activation, the bottleneck's at the end."""
        skips = []
        for level in self.encoder:
            values, activations = level(values)
            values = self.dropout(values)
            skips.append(activations[-1])
        return skips

    def decode(self, values: Tensor, skips: Sequence[Tensor]) -> Tensor:
        for upsample, level, skip in zip(self.upsample, self.decoder, skips[::-1], strict=False):
            values, _ = level(torch.cat([upsample(self.dropout(values)), skip], dim=1))
        return self.classify(values).flatten(2)
