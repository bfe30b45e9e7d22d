"""Give each count the calibration that holds for its night, and say what the interval rests on."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from hypnea.detection.ahi_errors import calibrate_count
from hypnea.detection.findings import LEAST_COVERAGE, Count
from hypnea.messages import Message, join_words
from hypnea.model_names import COUNTING_MODELS, RULES
from hypnea.night import LEAST_USABLE_S
from hypnea.recording import SIDE_ROLES
from hypnea.rules.criteria import ScoringRules
from hypnea.runtime import Manifest
from hypnea.tasks.calibration import UNCALIBRATED, Calibration, find_ahi_calibration, is_real

NOT_A_DEVICE = "hypnea is not a certified medical device."
FLOOR_EVIDENCE = (
    "The interval is based on published errors in children and on tests in adults, and has not "
    "been calibrated on nights like this one."
)
BLIND_EVIDENCE = (
    "Their references included reviews made without airflow, so the interval's upper side was not "
    "narrowed."
)
REHEARSAL = Message(
    "calibration_rehearsal",
    "The calibration is a rehearsal on made-up nights. Do not use this result for a patient.",
)
PART_NAMES = {"rules": "scoring rules", "signals": "signals", "staging": "staging weights"}

Setup = Mapping[str, Any]


def describe_setup(rules: ScoringRules, roles: Collection[str], staging_sha256: str) -> Setup:
    """What a calibration depends on besides its own network. The hash is empty with no stages."""
    return {
        "rules": rules.changed_definitions,
        "signals": sorted(role for role in roles if role not in SIDE_ROLES),
        "staging": staging_sha256,
    }


@dataclass(frozen=True)
class Calibrations:
    """The fits in the `manifests`, as they apply to one night of this `group` and `setup`."""

    manifests: Mapping[str, Manifest]
    group: str
    setup: Setup

    def apply(self, count: Count, model: str, estimator: str) -> Count:
        """Calibrate `count` by the fit that the bundle of `model` holds for `estimator`."""
        fit = self._find(model, estimator)
        if self._list_differences(fit):
            fit = UNCALIBRATED
        count = calibrate_count(count, self.group, fit)
        return replace(
            count, evidence=f"{count.evidence} {_state_basis(count, fit)} {NOT_A_DEVICE}"
        )

    def list_warnings(self) -> Iterator[Message]:
        fits = [
            self._find(model, estimator)
            for model, manifest in self.manifests.items()
            for estimator in manifest.calibration.get("ahi", {})
        ]
        if any(map(_holds_rehearsal, self.manifests.values())):
            yield REHEARSAL
        if parts := sorted({part for fit in fits for part in self._list_differences(fit)}):
            yield Message(
                "calibration_not_applied",
                f"A calibration was made with other {join_words([PART_NAMES[p] for p in parts])}, "
                "so it was not used.",
                differences=parts,
            )

    def _find(self, model: str, estimator: str) -> Calibration:
        if model not in self.manifests:
            return UNCALIBRATED
        return find_ahi_calibration(self.manifests[model].calibration, estimator, self.group)

    def _list_differences(self, fit: Calibration) -> list[str]:
        if not is_real(fit):
            return []
        # A fit that records nothing dates from when only the standard rules could be calibrated.
        made_with = dict(fit.get("setup", {"rules": {}}))
        if not self.setup["staging"]:
            made_with.pop("staging", None)  # No staging ran, so its weights do not matter.
        return [part for part, value in made_with.items() if value != self.setup.get(part)]


def _holds_rehearsal(manifest: Manifest) -> bool:
    by_estimator = manifest.calibration.get("ahi", {}).values()
    return any(fit.get("is_rehearsal") for groups in by_estimator for fit in groups.values())


def _state_basis(count: Count, fit: Calibration) -> str:
    if not count.is_calibrated:
        return FLOOR_EVIDENCE
    if count.is_rehearsal:
        return REHEARSAL
    basis = f"The interval and confidence were calibrated on {fit['real']} real nights."
    return f"{basis} {BLIND_EVIDENCE}" if fit.get("is_blind") else basis


def choose_over_rules(counts: Mapping[str, Count]) -> str:
    """The listed events lead, unless a network did better than they on enough real nights."""
    needed_s = max(LEAST_USABLE_S, LEAST_COVERAGE * counts[RULES].usable_s)
    able = [n for n in COUNTING_MODELS if n in counts and counts[n].usable_s >= needed_s]
    return max([RULES, *able], key=lambda name: counts[name].gain_over_rules)
