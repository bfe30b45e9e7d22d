"""DeepSHAP (Lundberg and Lee): DeepLIFT's attributions, averaged over reference windows.

The references are stored in the bundle. The shipped ones are three simulated sleepers who have no
events.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import ModelError
from hypnea.runtime.windows import Windows
from hypnea.threads import Progress

REFERENCES_FILE = "references.npz"


def attribute(
    windows: Windows, seed: Floats, progress: Progress
) -> tuple[dict[str, Floats], float]:
    """Explain the output summed over the night with the weights `seed`.

    Return each input's attribution per sample, and the mean of that sum over the references.
    Together they add up to the sum itself.
    """
    bundle, manifest = windows.model.bundle, windows.manifest
    if not bundle.has("deeplift"):
        raise ModelError(
            f"Model {manifest.name} has no DeepSHAP graph: use shap=False, or make the bundle "
            "with `hypnea train`."
        )
    references = bundle.arrays(REFERENCES_FILE)
    names = [name for name in manifest.inputs if name in references]
    reference_count = len(references[names[0]])
    reference_output = f"reference.{manifest.explained_output}"

    session = windows.model.backend.load(bundle, "deeplift")
    results = session.run(
        _pair_with_references(windows, seed, references, reference_count),
        [reference_output, *(f"attribution.{name}" for name in names)],
    )
    totals: dict[str, Floats] = {
        name: np.zeros(windows.tracks[name].shape[1], dtype=np.float32) for name in names
    }
    seeds = windows.cut_seed(seed)
    baseline = 0.0
    for run, tensors in enumerate(results):
        chunk = windows.chunks[run // reference_count]
        baseline += float(np.sum(tensors[reference_output] * seeds[chunk])) / reference_count
        for name in names:
            by_window = tensors[f"attribution.{name}"].sum(axis=1) / reference_count
            for window, values in zip(chunk.tolist(), by_window, strict=True):
                start, _ = windows.span(name, window)
                _add_at(totals[name], start, values)
        progress((run + 1) / (reference_count * len(windows.chunks)))
    return totals, baseline


def _pair_with_references(
    windows: Windows, seed: Floats, references: Mapping[str, Floats], reference_count: int
) -> Iterator[dict[str, Floats]]:
    """Yield each chunk's inputs once for each reference."""
    for tensors in windows.inputs(seed):
        present = {name: tensors[name].any(axis=1, keepdims=True) for name in windows.tracks}
        for index in range(reference_count):
            paired = dict(tensors)
            for name in windows.tracks:
                if name in references:
                    # Where there is no signal the reference has none, so gaps get no attribution.
                    reference = present[name] * references[name][index].astype(np.float32)
                else:
                    reference = tensors[name]
                paired[f"reference.{name}"] = reference
            yield paired


def _add_at(total: Floats, start: int, values: Floats) -> None:
    """Add a window's `values` to the night's, less any that lie beyond either end of it."""
    first = max(start, 0)
    stop = min(start + len(values), len(total))
    total[first:stop] += values[first - start : stop - start]
