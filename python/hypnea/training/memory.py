"""How many windows a training step can hold at once."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from hypnea.bundling.recipe import FitOptions
from hypnea.training.networks.blocks import Network

# For the activations that the backward pass needs. Its own gradients take about as much again.
ACTIVATION_BYTES = 2**29


def windows_at_once(
    network: Network, inputs: Mapping[str, Tensor], options: FitOptions, device: torch.device
) -> int:
    """At least one, and at most the recipe's `micro_batch`. `inputs` give the windows' shapes."""
    budget = ACTIVATION_BYTES
    if device.type == "cuda":
        budget = torch.cuda.get_device_properties(device).total_memory // 4
    fitting = budget // max(1, measure_activations(network, inputs))
    return max(1, min(fitting, options.micro_batch or options.batch, options.batch))


def measure_activations(network: Network, inputs: Mapping[str, Tensor]) -> int:
    """The bytes that one window leaves for the backward pass, found from shapes alone."""
    phantom = copy.deepcopy(network).to("meta").train().requires_grad_(requires_grad=True)

    def saved_bytes(windows: int) -> int:
        saved = {}

        def note(tensor: Tensor) -> Tensor:
            saved[id(tensor)] = tensor
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            phantom(
                {n: torch.empty(windows, *x.shape[1:], device="meta") for n, x in inputs.items()}
            )
        return sum(tensor.numel() * tensor.element_size() for tensor in saved.values())

    # The difference leaves out the weights.
    return saved_bytes(3) - saved_bytes(2)
