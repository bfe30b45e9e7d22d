"""Tell one scoring of a night from any other, without saying whose night it is."""

import hashlib
import json

from hypnea.recording import ROLES
from hypnea.result import Result


def fingerprint(result: Result) -> str:
    """Return 16 hex digits that survive saving as JSON or NPZ, and scoring the night again.

    Confidences are left out, because their last digits differ between backends.
    """
    roles = sorted(result.quality.keys() & set(ROLES))
    figures = [result.duration, *(result.quality[role] for role in roles)]
    if result.oximetry is not None:
        figures += [result.oximetry.mean, result.oximetry.nadir]
    content = [
        [f"{figure:.4f}" for figure in figures],
        [f"{event.kind} {event.onset:.1f} {event.duration:.1f}" for event in result.events],
        None if result.stages is None else result.stages.labels.tolist(),
    ]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
