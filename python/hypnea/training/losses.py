"""A loss for each kind of output. Labels are per second, and NaN where unknown."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from hypnea.bundling.recipe import FitOptions
from hypnea.tasks.events import WINDOW_OVERLAP_S
from hypnea.training.networks.blocks import Tensors

COARSE_S = 120  # The longer spans over which counts are compared.
# The weights of the terms for the events network's answer for each second.
EVENT_WEIGHT, FLAG_WEIGHT, KIND_WEIGHT = 2, 0.25, 0.15
Loss = Callable[[Tensors, Tensors, FitOptions], Tensor]


def total_loss(outputs: Tensors, labels: Tensors, options: FitOptions) -> Tensor:
    terms = []
    members = [logits for name, logits in outputs.items() if name.startswith("stages")]
    if members:
        shares = _class_shares(labels["stage"], members[0])
        terms += [_class_loss(logits, shares) / len(members) for logits in members]
    if "event" in outputs:
        terms.append(_event_loss(outputs["event"][:, 0], labels))
    if "counts" in outputs and options.huber_delta is not None:
        terms.append(_huber_loss(outputs["counts"][:, 0], labels["density"], options.huber_delta))
    elif "counts" in outputs:
        terms.append(_poisson_loss(outputs["counts"][:, 0], labels))
    if "windows" in outputs:
        terms.append(_window_loss(outputs["windows"], labels))
    if "seconds" in outputs:
        seconds = outputs["seconds"]  # Its rows are `SECOND_CLASSES`.
        respiratory = seconds[:, 0]
        artefact = seconds[:, 1]
        kinds = seconds[:, 2:]
        terms.append(EVENT_WEIGHT * _event_loss(respiratory, labels, FLAG_WEIGHT))
        terms.append(_binary_loss(artefact, labels["artefact"]))
        terms.append(KIND_WEIGHT * _class_loss(kinds, _class_shares(labels["kind"], kinds)))
    return torch.stack(terms).sum()


def pretraining_loss(outputs: Tensors, labels: Tensors, options: FitOptions) -> Tensor:
    """The CNN alone, counting the events in each segment."""
    terms = [
        _huber_loss(counts[:, 0], labels["density"], options.huber_delta or 1.0)
        for name, counts in outputs.items()
        if name.startswith("pretraining")
    ]
    return torch.stack(terms).sum()


def _pool(per_second: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Return each step's mean over its known seconds, and the share of it that is known."""
    both = torch.stack([per_second.nan_to_num(), per_second.isfinite().float()], dim=1)
    total, known = functional.adaptive_avg_pool1d(both, steps).unbind(1)
    return total / known.clamp(min=1e-6), known


def _weighted_mean(losses: Tensor, weights: Tensor) -> Tensor:
    return (losses * weights).sum() / weights.sum().clamp(min=1)


def _binary_loss(logits: Tensor, per_second: Tensor) -> Tensor:
    target, known = _pool(per_second, logits.shape[1])
    losses = functional.binary_cross_entropy_with_logits(logits, target, reduction="none")
    return _weighted_mean(losses, known)


def _class_shares(per_second: Tensor, logits: Tensor) -> Tensor:
    one_hot = per_second[:, None] == torch.arange(logits.shape[1], device=logits.device)[:, None]
    return functional.adaptive_avg_pool1d(one_hot.float(), logits.shape[2])


def _class_loss(logits: Tensor, shares: Tensor) -> Tensor:
    return -(shares * logits.log_softmax(1)).sum() / shares.sum().clamp(min=1)


def _event_loss(logits: Tensor, labels: Tensors, flag_weight: float = 1.0) -> Tensor:
    """Timed events teach each step. A flagged span teaches only its most likely step."""
    steps, seconds = logits.shape[1], labels["span"].shape[1]
    centres = ((torch.arange(steps, device=logits.device) + 0.5) * seconds / steps).long()
    spans = labels["span"][:, centres].long()
    flags = labels["flag"][:, centres]
    lowest = logits.new_full((len(logits), int(spans.max()) + 1), -torch.inf)
    peaks = lowest.scatter_reduce(1, spans, logits, "amax").gather(1, spans)
    # On a night with flags alone, the known steps are all negative, and would bias the rest.
    timed = torch.where(_is_timed(labels)[:, None], labels["event"], torch.nan)
    return _binary_loss(logits, timed) + flag_weight * _binary_loss(peaks, flags)


def _is_timed(labels: Tensors) -> Tensor:
    return ~(labels["event"].isnan() & labels["flag"].isfinite()).any(dim=1)


def _poisson_loss(counts: Tensor, labels: Tensors) -> Tensor:
    """Counts are compared by step where events were timed, and over longer spans everywhere."""
    steps, seconds = counts.shape[1], labels["density"].shape[1]
    density, known = _pool(labels["density"], steps)
    both = torch.stack([counts * known, density * known * seconds / steps], dim=1)

    def deviance(spans: int) -> Tensor:
        expected, found = (functional.adaptive_avg_pool1d(both, spans) * steps / spans).unbind(1)
        excess = torch.xlogy(found, found) - found * (expected + 1e-6).log()
        return (expected - found + excess).sum(dim=1)

    per_window = 0.5 * deviance(steps) * _is_timed(labels) + deviance(max(1, seconds // COARSE_S))
    return (per_window + deviance(1)).sum() / (known.sum() * seconds / steps / 60).clamp(min=1)


def _huber_loss(counts: Tensor, density: Tensor, delta: float) -> Tensor:
    """On events a span; or on events an hour, where a span is a whole night."""
    span_s = density.shape[1] / counts.shape[1]
    mean, known = _pool(density, counts.shape[1])
    hours = max(1.0, span_s / 3600)
    losses = functional.huber_loss(counts / hours, mean * span_s / hours, "none", delta)
    return _weighted_mean(losses, known)


def _window_loss(logits: Tensor, labels: Tensors) -> Tensor:
    """The same windows and labels as `hypnea.tasks.events.label_windows`."""
    rows = torch.stack([labels[name] for name in ("event", "desaturation", "artefact")], dim=1)
    both = torch.cat([rows.nan_to_num(), rows.isnan().float()], dim=1)
    if logits.shape[2] == 1:
        covered = both.sum(dim=2, keepdim=True)
    else:
        step_s = rows.shape[2] // logits.shape[2]
        padded = functional.pad(both, (step_s // 2, step_s - step_s // 2))
        covered = padded.unfold(2, 2 * step_s, step_s).sum(dim=3)
    positive, unknown = covered.chunk(2, dim=1)
    target = (positive >= WINDOW_OVERLAP_S).float()
    losses = functional.binary_cross_entropy_with_logits(logits, target, reduction="none")
    return len(rows[0]) * _weighted_mean(losses, unknown == 0)
