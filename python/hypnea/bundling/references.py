"""Gather a laboratory's nights: recordings with their AHIs or scorings, and reviewed results."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hypnea.analyzer import Analyzer
from hypnea.bundling import wording
from hypnea.bundling.ahi_samples import (
    ReferencedNight,
    read_index,
    read_setup,
    score_with_fewer_signals,
)
from hypnea.cohorts.files import PURPOSE, VISIT
from hypnea.cohorts.scored import NightEntry, ScoredNight, is_simulated, keep_roles
from hypnea.detection.findings import Edits, Findings
from hypnea.errors import InputError
from hypnea.result import Result
from hypnea.revision.migration import recover_findings
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.runtime import Bundle


@dataclass
class References:
    """`nights` holds each one as it is and with fewer signals. `skipped` has reasons, by name."""

    nights: list[ReferencedNight] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _names: dict[object, str] = field(default_factory=dict)

    def add(self, name: str, nights: Sequence[ReferencedNight]) -> None:
        """A night that counted twice would make the errors look more alike than they are."""
        identity = _identify(nights[0].findings) or name
        first_name = self._names.setdefault(identity, name)
        if first_name != name:
            raise _unfit(wording.same_night(first_name))
        self.nights += nights

    def keep_commonest_setups(self) -> None:
        """A calibration holds for one set of signals, so each group keeps only its commonest."""
        groups = defaultdict(list)
        for night in self.nights:
            groups[night.findings.group].append(night)
        self.nights = []
        for group, nights in groups.items():
            setups = [night.setup for night in nights]
            commonest = max(setups, key=setups.count)
            self.nights += [night for night in nights if night.setup == commonest]
            if others := len(nights) - setups.count(commonest):
                self.warnings.append(wording.other_signals(group, commonest["signals"], others))


@dataclass(frozen=True)
class CalibrationOptions:
    """roles: the signals to score from, or None for all. is_rehearsal: the nights are made up."""

    index: str = "total"
    rules: ScoringRules = DEFAULT_RULES
    roles: Collection[str] | None = None
    is_rehearsal: bool = False


def gather_references(
    entries: Sequence[NightEntry],
    results: Sequence[Path],
    analyzer: Analyzer,
    bundles: Mapping[str, Bundle],
    options: CalibrationOptions,
    progress: Callable[[float], object] = lambda fraction: None,
) -> References:
    """A laboratory's own scoring of a night comes before a reviewed result of it."""
    found = References()
    total = len(entries) + len(results)
    for done, entry in enumerate(entries):
        progress(done / total)
        try:
            scored = keep_roles(entry.load(), options.roles)
            found.add(entry.name, _score_entry(entry, scored, analyzer, options))
            found.warnings += scored.warnings
        except InputError as error:
            found.skipped[entry.name] = str(error)
    subjects = {entry.name: entry.subject for entry in entries}
    for done, path in enumerate(results, len(entries)):
        progress(done / total)
        name = PURPOSE.sub("", path.stem)
        name_without_visit = VISIT.sub("", name.casefold()).strip("-_ ")
        subject = subjects.get(name) or name_without_visit or str(path)
        try:
            if night := _read_reviewed(path, subject, bundles, options):
                found.add(str(path), [night])
                found.skipped.pop(name, None)
        except InputError as error:
            found.skipped[path.name] = str(error)
    found.keep_commonest_setups()
    return found


def _score_entry(
    entry: NightEntry, scored: ScoredNight, analyzer: Analyzer, options: CalibrationOptions
) -> list[ReferencedNight]:
    if is_simulated(entry.source) and not options.is_rehearsal:
        raise _unfit(wording.SIMULATED)
    if not scored.reviewed:
        raise _unfit(wording.UNREVIEWED_SCORING)
    nights = list(score_with_fewer_signals(analyzer, entry, scored, options.rules))
    if not nights:
        raise _unfit(wording.NO_REFERENCE)
    # A rehearsal treats its nights as real, and its fits are marked for that.
    return [replace(night, real=True) for night in nights]


def find_results(folder: Path) -> list[Path]:
    """The files that may be saved results, newest first. Of one saved twice, the .npz."""
    paths = [p for p in folder.rglob("*") if p.suffix in (".npz", ".json") and p.is_file()]
    paths = [p for p in paths if p.suffix == ".npz" or p.with_suffix(".npz") not in paths]
    return sorted(paths, key=lambda path: (-path.stat().st_mtime_ns, path))


def _read_reviewed(
    path: Path, subject: str, bundles: Mapping[str, Bundle], options: CalibrationOptions
) -> ReferencedNight | None:
    """Return None for a file that is no result. Raise InputError for one that cannot be used."""
    try:
        result = Result.load(path)
    except InputError:  # Corrections and other files have these suffixes too.
        return None
    if not (result.revision and result.reviewed):
        raise _unfit(wording.UNREVIEWED_RESULT)
    reference = read_index(result, options.index)
    if result.ahi is None or reference is None:
        raise _unfit(wording.NO_AHI)
    if options.index == "obstructive" and result.obstructive is None:
        raise _unfit(wording.NO_OBSTRUCTIVE_AHI)
    if not _was_scored_with(result, bundles, options.rules):
        raise _unfit(wording.OTHER_MODELS)

    night = ReferencedNight(
        findings=replace(recover_findings(result), edits=Edits()),
        reference=reference,
        subject=subject,
        fingerprint="",
        real=True,
        index=options.index,
        setup=read_setup(result),
    )
    before_review = result.revision.automatic.ahi
    if before_review is not None:
        outside_index = result.ahi - reference
        before_review = max(0.0, before_review - outside_index)
    return night.judge(before_review, is_review=True)


def _was_scored_with(result: Result, bundles: Mapping[str, Bundle], rules: ScoringRules) -> bool:
    findings = result.findings
    if findings is None or not findings.group:
        return False
    if findings.rules.changed_definitions != rules.changed_definitions:
        return False
    ran = result.provenance.models
    return all(name in bundles and bundles[name].sha256 == ran[name] for name in ran)


def _unfit(reason: str) -> InputError:
    return InputError(reason, code="cohort_unfit")


def _identify(findings: Findings) -> object:
    """The same for any file that holds the night, and for a result of it. None with no events."""
    events = tuple((event.kind, round(event.onset)) for event in findings.events)
    return (findings.seconds, events) if events else None
