"""Set each estimator's rate beside a night's reference. `train` and `calibrate` both fit these."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from hypnea.analyzer import Analyzer
from hypnea.bundling.error_fits import AhiSample
from hypnea.cohorts.labels import TYPICAL_SLEEP_SHARE, count_flagged
from hypnea.cohorts.scored import NightEntry, ScoredNight
from hypnea.detection.facts import Edits, Findings
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rate
from hypnea.model_names import RULES

# What is taken from a night, to stand for the devices that record less.
WITHHELD = ((), ("spo2",), ("pulse", "pleth"), ("spo2", "pulse", "pleth"))


@dataclass(frozen=True, eq=False)
class ReferencedNight:
    """A night's automatic findings, with no edits, and the AHI that a person gave it.

    is_unchanged: that AHI is exactly the one that hypnea gave the whole recording.
    is_blind: it comes from a review with no airflow, which cannot add the events that have no dip.
    """

    findings: Findings
    reference: float
    subject: str
    fingerprint: str
    real: bool
    is_unchanged: bool = False
    is_blind: bool = False

    def judge(self, automatic_ahi: float | None, *, is_review: bool) -> "ReferencedNight":
        """Set both flags, from the whole recording. Two scorers may well agree on an AHI of 0."""
        return replace(
            self,
            is_unchanged=0 < round(self.reference, 2) == automatic_ahi,
            is_blind=is_review and RULES not in self.findings.counts,
        )


def score_with_fewer_signals(
    analyzer: Analyzer, entry: NightEntry, scored: ScoredNight
) -> Iterator[ReferencedNight]:
    """Score the night as it is, and then once for each other group that it can stand for."""
    if (reference := find_reference_ahi(scored)) is None:
        return
    # hypnea's own scoring, which nobody has checked, cannot show hypnea's errors.
    real = scored.reviewed and not entry.source.startswith("simulated")
    signals, groups, whole = scored.recording.signals, set(), None
    choices = (tuple(role for role in signals if role not in withheld) for withheld in WITHHELD)
    for roles in filter(None, dict.fromkeys(choices)):
        recording = replace(scored.recording, signals={role: signals[role] for role in roles})
        result = analyzer.analyze(recording, age_years=scored.age_years, explain=False)
        if (findings := result.findings) and findings.counts and findings.group not in groups:
            groups.add(findings.group)
            if whole is None:
                night = ReferencedNight(findings, reference, entry.subject, entry.fingerprint, real)
                whole = night.judge(result.ahi, is_review=scored.is_own)
            yield replace(whole, findings=findings)


def find_reference_ahi(scored: ScoredNight) -> float | None:
    if scored.reference_ahi is not None or scored.flags is None:
        return scored.reference_ahi
    hours = TYPICAL_SLEEP_SHARE * len(scored.flags) * scored.flag_s / 3600
    return float(count_flagged(scored).sum()) / hours


def group_samples(
    nights: Iterable[ReferencedNight], obstructive: str | None = None
) -> dict[tuple[str, str], dict[ReferencedNight, AhiSample]]:
    """By estimator and group of nights. `obstructive` names a network that learnt that index."""
    groups: dict[tuple[str, str], dict[ReferencedNight, AhiSample]] = defaultdict(dict)
    for night in nights:
        findings = replace(night.findings, edits=Edits())
        counts, edited = findings.counts, apply_edits(findings)
        if obstructive:
            counts = {obstructive: findings.obstructive} if findings.obstructive else {}
        rates = {name: measure_rate(count, edited) for name, count in counts.items()}
        rates = {name: rate for name, rate in rates.items() if rate.is_enough}
        for name, rate in rates.items():
            groups[name, findings.group][night] = AhiSample(
                rate=rate.ahi if name == RULES else rate.count.events / rate.hours,
                hours=rate.hours,
                reference=night.reference,
                age_years=findings.age_years,
                real=night.real,
                listed=rates[RULES].ahi if name != RULES and RULES in rates else None,
                subject=night.subject,
                is_unchanged=night.is_unchanged,
                is_blind=night.is_blind,
            )
    return dict(sorted(groups.items()))
