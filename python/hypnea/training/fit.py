"""The training loop: time-boxed, and resumable after a kill."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hypnea.bundling.recipe import FitOptions
from hypnea.errors import ModelError
from hypnea.files import atomic_path
from hypnea.training.batches import Sampler
from hypnea.training.losses import Loss
from hypnea.training.memory import windows_at_once
from hypnea.training.networks.blocks import Network

CHECKPOINT_EVERY_S = 10.0
# The cosine schedule starts at the first share of the learning rate, and rises by the whole rate
# over the second share of the run.
FIRST_RATE_SHARE, WARM_UP_SHARE = 0.05, 0.04
VALIDATION_BATCHES = 8
HALVE_AFTER, STOP_AFTER = 10, 30  # In epochs with no gain, on the plateau schedule.
LARGEST_GRADIENT_NORM = 2.0
Progress = Callable[[float, str], object]


@dataclass(frozen=True)
class Phase:
    """One run of the optimiser. It ends after `steps` batches or `limit_s` seconds."""

    name: str
    loss: Loss
    steps: int
    limit_s: float
    learning_rate: float
    freeze_cnn: bool = False


class Fitter:
    """Fits `network` in place, keeping its state in `checkpoint`."""

    def __init__(
        self,
        network: Network,
        phase: Phase,
        options: FitOptions,
        training: Sampler,
        validation: Sampler,
        checkpoint: Path,
    ) -> None:
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.network = network.to(self.device, memory_format=torch.channels_last)  # type: ignore
        self.phase, self.options, self.checkpoint = phase, options, checkpoint
        self.training, self.validation = training, validation
        example = training.draw(np.random.default_rng(0), 1, self.device).inputs
        parts = math.ceil(options.batch / windows_at_once(network, example, options, self.device))
        self._part_sizes = [len(part) for part in np.array_split(range(options.batch), parts)]
        self._recent_loss = 0.0
        network.cnn.requires_grad_(not phase.freeze_cnn)
        groups: list[dict[str, Any]] = [
            {"params": [p for p in network.parameters() if p.ndim > 1]},
            {"params": [p for p in network.parameters() if p.ndim <= 1], "weight_decay": 0},
        ]
        self.optimiser = torch.optim.AdamW(groups, weight_decay=options.weight_decay)
        self.state: dict[str, Any] = {"step": 0, "elapsed_s": 0.0, "stale": 0, "halvings": 0}
        self.state |= {"best_loss": math.inf, "best_weights": None}
        if checkpoint.exists():
            saved = torch.load(checkpoint, map_location=self.device, weights_only=True)
            network.load_state_dict(saved["network"])
            self.optimiser.load_state_dict(saved["optimiser"])
            self.state = saved["state"]

    @property
    def fraction_done(self) -> float:
        if self.state["stale"] >= STOP_AFTER:
            return 1.0
        by_time = self.state["elapsed_s"] / self.phase.limit_s
        return min(1.0, max(self.state["step"] / self.phase.steps, by_time))

    def run(self, progress: Progress) -> int:
        """Train to the end of the phase, and return the number of steps taken."""
        state = self.state
        self._progress = progress
        saved_at = self._ticked_at = time.monotonic()
        epoch_steps = math.ceil(
            min(self.training.windows_per_epoch / self.options.batch, self.phase.steps)
        )
        while self.fraction_done < 1:
            loss = self._step()
            self._recent_loss = 0.98 * (self._recent_loss or loss) + 0.02 * loss
            state["step"] += 1
            ending = self.fraction_done >= 1
            if self.options.schedule == "plateau" and (state["step"] % epoch_steps == 0 or ending):
                self._check_for_gain()
            if self.fraction_done >= 1 or time.monotonic() - saved_at > CHECKPOINT_EVERY_S:
                self._save()
                saved_at = time.monotonic()
        progress(1.0, f"{self.phase.name}, {state['step']} steps")
        if state["best_weights"] is not None:
            self.network.load_state_dict(state["best_weights"])
        self.network.requires_grad_(requires_grad=True).cpu().eval()
        return int(state["step"])

    def _tick(self, doing: str, part_of_step: float = 0.0) -> bool:
        """Count the time and show progress. Return whether as much work again would still fit."""
        state = self.state
        now = time.monotonic()
        took_s = now - self._ticked_at
        self._ticked_at = now
        state["elapsed_s"] += took_s
        out_of_time = state["elapsed_s"] + took_s > self.phase.limit_s
        if out_of_time:
            state["elapsed_s"] = self.phase.limit_s
        done = max(self.fraction_done, (state["step"] + part_of_step) / self.phase.steps)
        loss = f", loss {self._recent_loss:.4f}" if self._recent_loss else ""
        self._progress(min(1.0, done), f"{self.phase.name}, {doing}{loss}")
        return not out_of_time

    def _learning_rate(self) -> float:
        if self.options.schedule == "plateau":
            return float(self.phase.learning_rate / 2 ** self.state["halvings"])
        done = self.fraction_done
        warmth = min(1.0, FIRST_RATE_SHARE + done / WARM_UP_SHARE)
        return self.phase.learning_rate * warmth * (1 + math.cos(math.pi * done)) / 2

    def _step(self) -> float:
        """One batch, a part at a time. If time runs out, the parts so far make the batch."""
        options = self.options
        step = self.state["step"]
        self.network.train()
        self.network.cnn.train(not self.phase.freeze_cnn)
        # Seeding by step makes a resumed run draw the batches that an unbroken one would.
        rng = np.random.default_rng(step)
        torch.manual_seed(step)
        for group in self.optimiser.param_groups:
            group["lr"] = self._learning_rate()
        self.optimiser.zero_grad()
        total, seen = 0.0, 0
        for size in self._part_sizes:
            batch = self.training.draw(rng, size, self.device)
            loss = self.phase.loss(self.network(batch.inputs), batch.labels, options)
            if options.l1_penalty:
                loss += options.l1_penalty * sum(p.abs().sum() for p in self.network.parameters())
            (loss * size).backward()
            total += loss.item() * size
            seen += size
            doing = f"step {step + 1}"
            if size < options.batch:
                doing += f", window {seen} of {options.batch}"
            if not self._tick(doing, seen / options.batch):
                break
        if not math.isfinite(total):
            raise ModelError(f"Training diverged at step {step}: lower the recipe's learning_rate.")
        for parameter in self.network.parameters():
            if parameter.grad is not None:
                parameter.grad /= seen
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), LARGEST_GRADIENT_NORM)
        self.optimiser.step()
        return total / seen

    @torch.no_grad()
    def _check_for_gain(self) -> None:
        """Always on the same windows, so a check that time cuts short is dropped."""
        # The network's own flag stays on: it is what makes the pretraining outputs appear.
        self.network.eval()
        self.network.training = True
        state = self.state
        rng = np.random.default_rng(0)
        size = self._part_sizes[0]
        windows = min(self.validation.windows_per_epoch, VALIDATION_BATCHES * self.options.batch)
        parts = math.ceil(windows / size)
        loss = 0.0
        for part in range(parts):
            if state["elapsed_s"] >= self.phase.limit_s:
                return
            batch = self.validation.draw(rng, size, self.device)
            loss += self.phase.loss(self.network(batch.inputs), batch.labels, self.options).item()
            self._tick(f"validating, part {part + 1} of {parts}")
        if loss < state["best_loss"]:
            weights = copy.deepcopy(self.network.state_dict())
            state |= {"best_loss": loss, "best_weights": weights, "stale": 0}
        else:
            state["stale"] += 1
            if state["stale"] % HALVE_AFTER == 0:
                state["halvings"] += 1

    def _save(self) -> None:
        saved = {"network": self.network.state_dict(), "optimiser": self.optimiser.state_dict()}
        with atomic_path(self.checkpoint) as path, path.open("wb") as file:
            torch.save(saved | {"state": self.state}, file)
