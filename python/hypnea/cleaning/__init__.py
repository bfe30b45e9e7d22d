"""From a `Recording` to a `Night`: each signal at a fixed rate, with what is unusable masked."""

from hypnea.cleaning.pipeline import artefact_mask, clean

__all__ = ["artefact_mask", "clean"]
