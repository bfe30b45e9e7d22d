"""CNN + transformer on oximetry (García-Vicente et al.), with a dense event head."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hypnea.training.networks import blocks
from hypnea.training.networks.blocks import BlockSpecs, Network, Tensors

MASKED_SCORE = -30.0


class Spo2Network(Network):
    """As published, the CNN reads SpO2 segment by segment and the transformer gives one rate.

    With `dense_counts` it runs across the segments and reads the pulse and the age group too; the
    transformer then gives each step its context, and events are counted step by step.

    With no `layers` there is no transformer, and a dip is judged by the minutes around it alone.
    The CNN is then blind to age. It counts by a child's rules, and a second head gives the share of
    that which an adult's pass over, so that a night read as a child's cannot score lower.
    """

    def __init__(
        self,
        *,
        window_s: int,
        cnn: BlockSpecs,
        dense: int,
        segments: int = 1,
        layers: int = 0,
        heads: int = 1,
        key_size: int = 16,
        dropout: float = 0.0,
        dense_counts: bool = True,
    ) -> None:
        super().__init__()
        self.segments, self.dense_counts, self.hours = segments, dense_counts, window_s / 3600
        self.is_local = dense_counts and not layers
        if self.is_local:
            input_features = 6  # Those of SpO2 and the pulse.
        elif dense_counts:
            input_features = 7  # And the age group.
        else:
            input_features = 1  # SpO2 itself.
        self.cnn = stack = blocks.Stack(input_features, cnn)
        self.layer_channels = blocks.describe_layers("conv", stack, ["spo2"])
        if self.is_local:
            self.head = blocks.DenseHead(stack.features, dense)
            self.adult_head = nn.Sequential(
                nn.Conv2d(stack.features, dense, 1), nn.ReLU(), nn.Conv2d(dense, 2, 1)
            )
            # The strided blocks see a few seconds, too few to say where an event is.
            for index, block in enumerate(cnn[:-1]):
                if "stride" in block:
                    del self.layer_channels[f"conv{index}"]
            return
        width = heads * key_size
        token = stack.features * (1 if dense_counts else stack.steps(window_s // segments))
        self.embed = nn.Linear(token, width)
        self.encoder = nn.ModuleList(EncoderLayer(heads, key_size, dropout) for _ in range(layers))
        self.head = blocks.DenseHead(stack.features, dense)
        if dense_counts:
            self.context = nn.Linear(width, stack.features)
        else:
            self.pretraining = nn.Linear(token, 1)
            self.rate = nn.Sequential(
                nn.Linear(width, dense), nn.ReLU(), nn.Dropout(dropout), nn.Linear(dense, 1)
            )

    def forward(self, inputs: Tensors) -> Tensors:
        if self.is_local:
            return self._judge_locally(inputs)
        spo2 = inputs["spo2"]
        valid = blocks.average_segments(blocks.as_row(spo2[:, 1:2]), self.segments)
        if self.dense_counts:
            features, layers = self.cnn(blocks.as_row(spo2, inputs["pulse"], inputs["adult"]))
            tokens = self.encode(blocks.average_segments(features, self.segments), valid)
            outputs = self.head(blocks.add_context(features, self.context(tokens)))
        else:
            segments = blocks.fold_segments(blocks.as_row(spo2[:, :1]), self.segments)
            features, layers = self.cnn(segments)
            flat = blocks.flatten_segments(features, self.segments)
            rates = self.rate(self.encode(flat, valid))
            outputs = self.head(blocks.unfold_segments(features, self.segments))
            weights = valid / (valid.sum(1, keepdim=True) + 1e-6)
            outputs["counts"] = (rates * weights).sum(1, keepdim=True) * self.hours
            if self.training:
                outputs["pretraining"] = self.pretraining(flat).transpose(1, 2)
        return outputs | blocks.name_layers("conv", layers)

    def _judge_locally(self, inputs: Tensors) -> Tensors:
        features, layers = self.cnn(blocks.as_row(inputs["spo2"], inputs["pulse"]))
        outputs = self.head(features)
        passed_over = self.adult_head(features).flatten(2)
        step_s = int(inputs["adult"].shape[2]) // int(features.shape[3])
        adult = functional.avg_pool2d(blocks.as_row(inputs["adult"]), (1, step_s)).flatten(2)
        named = blocks.name_layers("conv", layers)
        return {
            "event": outputs["event"] - adult * functional.softplus(passed_over[:, :1]),
            "counts": outputs["counts"] * (1 - adult * passed_over[:, 1:].sigmoid()),
        } | {f"layer.{name}": named[f"layer.{name}"] for name in self.layer_channels}

    def encode(self, segments: Tensor, valid: Tensor) -> Tensor:
        """Attention ignores segments of padding or probe-off."""
        bias = ((1 - valid) * MASKED_SCORE).transpose(1, 2).unsqueeze(1)
        tokens = self.embed(segments)
        for layer in self.encoder:
            tokens = layer(tokens, bias)
        return tokens


class EncoderLayer(nn.Module):
    """Written out, because PyTorch's fused attention does not export to plain operators."""

    def __init__(self, heads: int, key_size: int, dropout: float) -> None:
        super().__init__()
        self.heads, self.key_size = heads, key_size
        width = heads * key_size
        self.projections = nn.ModuleList(nn.Linear(width, width) for _ in "qkv")
        self.mix = nn.Sequential(nn.Linear(width, width), nn.Dropout(dropout))
        self.feed_forward = nn.Sequential(
            nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width), nn.Dropout(dropout)
        )
        self.first_norm, self.second_norm = nn.LayerNorm(width), nn.LayerNorm(width)

    def forward(self, tokens: Tensor, bias: Tensor) -> Tensor:
        count = int(tokens.shape[1])
        query, key, value = (
            project(tokens).reshape(-1, count, self.heads, self.key_size).transpose(1, 2)
            for project in self.projections
        )
        weights = torch.softmax(query @ key.transpose(2, 3) * self.key_size**-0.5 + bias, dim=-1)
        attended = (weights @ value).transpose(1, 2).reshape(-1, count, self.heads * self.key_size)
        tokens = self.first_norm(tokens + self.mix(attended))
        return self.second_norm(tokens + self.feed_forward(tokens))
