"""Give each count the calibration that holds for its night, and say what the interval rests on."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from hypnea.detection import calibration_wording as wording
from hypnea.detection.ahi_errors import calibrate_count
from hypnea.detection.calibration_wording import NOT_A_DEVICE, REHEARSAL
from hypnea.detection.findings import LEAST_COVERAGE, Count
from hypnea.messages import Message
from hypnea.model_names import COUNTING_MODELS, RULES
from hypnea.night import LEAST_USABLE_S
from hypnea.recording import SIDE_ROLES
from hypnea.rules.criteria import ScoringRules
from hypnea.runtime import Manifest
from hypnea.tasks.calibration import (
    UNCALIBRATED,
    Calibration,
    find_ahi_calibration,
    has_real_errors,
)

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
        fit = self._find_fit(model, estimator)
        if self._list_differences(fit):
            fit = UNCALIBRATED
        count = calibrate_count(count, self.group, fit)
        evidence = f"{count.evidence} {_describe_calibration(count, fit)} {NOT_A_DEVICE}"
        return replace(count, evidence=evidence)

    def list_warnings(self) -> Iterator[Message]:
        if any(_holds_rehearsal(manifest) for manifest in self.manifests.values()):
            yield REHEARSAL
        differences: set[str] = set()
        for model, manifest in self.manifests.items():
            for estimator in manifest.calibration.get("ahi", {}):
                differences.update(self._list_differences(self._find_fit(model, estimator)))
        if differences:
            yield wording.not_applied(sorted(differences))

    def _find_fit(self, model: str, estimator: str) -> Calibration:
        if model not in self.manifests:
            return UNCALIBRATED
        return find_ahi_calibration(self.manifests[model].calibration, estimator, self.group)

    def _list_differences(self, fit: Calibration) -> list[str]:
        """The parts of the setup in which this night differs from those behind the fit.

        A part that the fit does not record is not compared.
        """
        if not has_real_errors(fit):
            return []
        # A fit from release 0.3 or earlier has no setup, and was made with the standard rules.
        made_with = dict(fit.get("setup", {"rules": {}}))
        if not self.setup["staging"]:
            made_with.pop("staging", None)  # No staging ran, so its weights do not matter.
        return [part for part, value in made_with.items() if value != self.setup.get(part)]


def _holds_rehearsal(manifest: Manifest) -> bool:
    for fits_by_group in manifest.calibration.get("ahi", {}).values():
        if any(fit.get("is_rehearsal") for fit in fits_by_group.values()):
            return True
    return False


def _describe_calibration(count: Count, fit: Calibration) -> str:
    if not count.is_calibrated:
        return wording.NOT_CALIBRATED
    if count.is_rehearsal:
        return REHEARSAL
    calibrated = wording.calibrated_on(real_nights=fit["real"])
    if fit.get("is_blind"):
        return f"{calibrated} {wording.REVIEWED_WITHOUT_AIRFLOW}"
    return calibrated


def choose_over_rules(counts: Mapping[str, Count]) -> str:
    """Name the headline: the rules, unless a network did better than they on enough real nights."""
    needed_s = max(LEAST_USABLE_S, LEAST_COVERAGE * counts[RULES].usable_s)
    candidates = [RULES]  # The first wins a tie.
    for model in COUNTING_MODELS:
        if model in counts and counts[model].usable_s >= needed_s:
            candidates.append(model)
    return max(candidates, key=lambda name: counts[name].gain_over_rules)
