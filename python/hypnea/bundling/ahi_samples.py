"""Set each estimator's rate beside a night's reference. `train` and `calibrate` both fit these."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from hypnea.analyzer import Analyzer
from hypnea.bundling.error_fits import AhiSample
from hypnea.cohorts.labels import TYPICAL_SLEEP_SHARE, count_flagged
from hypnea.cohorts.scored import NightEntry, ScoredNight, is_simulated
from hypnea.detection.calibrating import Setup, describe_setup
from hypnea.detection.findings import Count, Edits, Findings
from hypnea.interpret.edits import apply_edits
from hypnea.interpret.estimates import measure_rate
from hypnea.model_names import OBSTRUCTIVE, RULES, STAGING
from hypnea.recording import Recording
from hypnea.result import Result
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.tasks.calibration import AHI_OFFSET

# What is taken from a night, to stand for the devices that record less.
WITHHELD = ((), ("spo2",), ("pulse", "pleth"), ("spo2", "pulse", "pleth"))


@dataclass(frozen=True, eq=False)
class ReferencedNight:
    """A night's automatic findings, with no edits, and the AHI that a person gave it.

    index: which AHI that is, "total" or "obstructive".
    setup: the rules, signals and staging weights that the findings were made with.
    disagreement: the size of the error between it and hypnea's AHI of the whole recording. It is
        None if both are 0, on which two scorers may well agree.
    is_blind: it comes from a review with no airflow, which cannot add the events that have no dip.
    """

    findings: Findings
    reference: float
    subject: str
    fingerprint: str
    real: bool
    index: str = "total"
    setup: Setup = field(default_factory=dict)
    disagreement: float | None = None
    is_blind: bool = False

    def judge(self, ours: float | None, *, is_review: bool) -> "ReferencedNight":
        """Compare the reference with `ours`, the automatic AHI of the whole recording."""
        disagreement = None
        are_both_zero = ours == 0 and self.reference == 0
        if ours is not None and not are_both_zero:
            disagreement = abs(math.log((self.reference + AHI_OFFSET) / (ours + AHI_OFFSET)))
        return replace(
            self,
            disagreement=disagreement,
            is_blind=is_review and RULES not in self.findings.counts,
        )


def read_index(result: Result, index: str) -> float | None:
    """Where no events are typed, the total is all that a result has to offer."""
    if index == "obstructive" and result.obstructive:
        return result.obstructive.ahi
    return result.ahi


def read_setup(result: Result) -> Setup:
    assert result.findings is not None
    staging_sha256 = result.provenance.models.get(STAGING, "")
    return describe_setup(result.findings.rules, result.findings.quality.keys(), staging_sha256)


def score_with_fewer_signals(
    analyzer: Analyzer, entry: NightEntry, scored: ScoredNight, rules: ScoringRules = DEFAULT_RULES
) -> Iterator[ReferencedNight]:
    """Score the night as it is, and then once for each other group that it can stand for."""
    reference = find_reference_ahi(scored)
    if reference is None:
        return
    # hypnea's own scoring, which nobody has checked, cannot show hypnea's errors.
    real = scored.reviewed and not is_simulated(entry.source)
    groups: set[str] = set()
    fullest = None  # The disagreement is judged once, with the most signals.
    for recording in _withhold_signals(scored.recording):
        result = analyzer.analyze(recording, age_years=scored.age_years, explain=False, rules=rules)
        findings = result.findings
        if findings is None or not findings.counts or findings.group in groups:
            continue
        groups.add(findings.group)
        if fullest is None:
            night = ReferencedNight(
                findings, reference, entry.subject, entry.fingerprint, real, scored.index
            )
            fullest = night.judge(read_index(result, scored.index), is_review=scored.is_own)
        yield replace(fullest, findings=findings, setup=read_setup(result))


def _withhold_signals(recording: Recording) -> Iterator[Recording]:
    """Yield each different recording that `WITHHELD` leaves, the whole one first."""
    tried: list[set[str]] = []
    for withheld in WITHHELD:
        kept = {role: one for role, one in recording.signals.items() if role not in withheld}
        if kept and set(kept) not in tried:
            tried.append(set(kept))
            yield replace(recording, signals=kept)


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
        edited = apply_edits(findings)
        counts = _choose_counts(findings, night.index, obstructive)
        rates = {name: measure_rate(count, edited) for name, count in counts.items()}
        rates = {name: rate for name, rate in rates.items() if rate.is_enough}
        for name, rate in rates.items():
            # A network's own count is fitted, before any earlier correction of its bias.
            events = rate.event_count if rate.count.is_listed else rate.count.events
            if name == RULES + OBSTRUCTIVE:
                events -= sum(event.kind == "central_apnea" for event in edited.events)
            groups[name, findings.group][night] = AhiSample(
                rate=events / rate.hours,
                hours=rate.hours,
                reference=night.reference,
                age_years=findings.age_years,
                real=night.real,
                listed=rates[RULES].ahi if name != RULES and RULES in rates else None,
                subject=night.subject,
                disagreement=night.disagreement,
                is_blind=night.is_blind,
            )
    return dict(sorted(groups.items()))


def _choose_counts(findings: Findings, index: str, obstructive: str | None) -> Mapping[str, Count]:
    if obstructive:
        return {obstructive: findings.obstructive} if findings.obstructive else {}
    if index == "total":
        return findings.counts
    # A result has one obstructive AHI, which comes from its headline.
    if not findings.headline:
        return {}
    return {findings.headline + OBSTRUCTIVE: findings.headline_count}
