"""What a cohort holds, found before anything is fitted to it."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from hypnea import __version__
from hypnea.cleaning import clean
from hypnea.cohorts.scored import UNREVIEWED, NightEntry, ScoredNight
from hypnea.errors import InputError
from hypnea.files import atomic_path
from hypnea.messages import count_nouns
from hypnea.model_names import EVENTS, STAGING
from hypnea.result_parts import SEVERITIES
from hypnea.tasks import TASKS
from hypnea.tasks.calibration import ADULT_EDGES, CHILD_EDGES, band_edges

AGE_GROUPS = {None: "infants", CHILD_EDGES: "children", ADULT_EDGES: "adults"}
SPLITS = ("train", "val", "test")
MOST_NAMES, MOST_GAPS = 30, 3
# Counted events that differ from the published index by this share teach another index.
NOTABLE_GAP = 0.2


@dataclass(frozen=True)
class NightFacts:
    """`labels` names the kinds that the night has. `problem` says why it cannot be used."""

    age_years: float | None = None
    stated_ahi: float | None = None
    counted_ahi: float | None = None
    labels: list[str] = field(default_factory=list)
    reviewed: bool = True
    ignored: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None

    @property
    def reference_ahi(self) -> float | None:
        return self.counted_ahi if self.stated_ahi is None else self.stated_ahi


class _AhiPair(NamedTuple):
    name: str
    counted: float
    stated: float

    @property
    def gap(self) -> float:
        return abs(self.counted - self.stated)


@dataclass(frozen=True)
class CohortSurvey:
    used: Sequence[tuple[NightEntry, NightFacts]]
    skipped: dict[str, str]
    index: str

    @property
    def warnings(self) -> list[str]:
        facts = [night for _, night in self.used]
        of_all = f"of the {len(facts)} nights"
        warnings = list(dict.fromkeys(warning for night in facts for warning in night.warnings))
        if count := sum(not night.reviewed for night in facts):
            warnings.append(UNREVIEWED.format(f"{count} {of_all}"))
        if count := sum(night.age_years is None for night in facts):
            warnings.append(f"There is no age for {count} {of_all}, so they count as children.")
        pairs = self._pair()
        counted = sum(pair.counted for pair in pairs)
        stated = sum(pair.stated for pair in pairs)
        if abs(counted - stated) > NOTABLE_GAP * max(stated, len(pairs)):
            warnings.append(
                f"The scored events give a mean AHI of {counted / len(pairs):.1f}, where "
                f"{stated / len(pairs):.1f} is published: check --index and the ignored names."
            )
        return warnings

    def check_splits(self, model: str, folder: Path) -> None:
        for split in ("train", "val"):
            if not any(entry.split == split for entry, _ in self.used):
                raise refuse_empty_split(split, folder, model, self.skipped)

    def __str__(self) -> str:
        lines = []
        for title, rows in (
            ("Nights", self._count_nights()),
            ("Ages", self._count_ages()),
            (f"Reference AHI ({self.index})", self._count_bands()),
            ("Counted against published", self._compare()),
            ("Ignored names", self._list_ignored()),
            ("Skipped", (f"{name}: {why}" for name, why in self.skipped.items())),
        ):
            lines += [title, *(f"  {row}" for row in list(rows) or ["none"])]
        return "\n".join(lines)

    def _count_nights(self) -> Iterator[str]:
        entries = [entry for entry, _ in self.used]
        splits = Counter(entry.split for entry in entries)
        yield (
            f"{len(entries) + len(self.skipped)} found, {len(entries)} usable, "
            f"of {count_nouns(len({entry.subject for entry in entries}), 'subject')}"
        )
        if entries:
            yield "by split: " + ", ".join(f"{split} {splits[split]}" for split in SPLITS)
            yield "by source: " + _list(Counter(entry.source for entry in entries))
            yield "with: " + _list(Counter(kind for _, n in self.used for kind in n.labels))

    def _count_ages(self) -> Iterator[str]:
        ages = [night.age_years for _, night in self.used]
        if known := [age for age in ages if age is not None]:
            yield f"{min(known):.1f} to {max(known):.1f} years, median {median(known):.1f}"
        if ages:
            groups = ("unknown" if age is None else AGE_GROUPS[band_edges(age)] for age in ages)
            yield _list(Counter(groups))

    def _count_bands(self) -> Iterator[str]:
        groups = defaultdict(list)
        for _, night in self.used:
            if night.reference_ahi is not None:
                groups[band_edges(night.age_years)].append(night.reference_ahi)
        for edges, ahis in groups.items():
            bands = np.bincount(
                np.searchsorted(edges or (), ahis, "right"), minlength=len(SEVERITIES)
            )
            counts = _list(dict(zip(SEVERITIES, bands, strict=True))) if edges else "no bands"
            yield f"{AGE_GROUPS[edges]}: {counts}; median {median(ahis):.1f}, most {max(ahis):.1f}"

    def _pair(self) -> list[_AhiPair]:
        return [
            _AhiPair(entry.name, night.counted_ahi, night.stated_ahi)
            for entry, night in self.used
            if night.counted_ahi is not None and night.stated_ahi is not None
        ]

    def _compare(self) -> Iterator[str]:
        if not (pairs := self._pair()):
            yield "no night has both scored events and a stated AHI"
            return
        _, counted, stated = zip(*pairs, strict=True)
        yield (
            f"{count_nouns(len(pairs), 'night')}: mean {np.mean(counted):.1f} counted and "
            f"{np.mean(stated):.1f} published, which is the reference"
        )
        for pair in sorted(pairs, key=lambda pair: pair.gap, reverse=True)[:MOST_GAPS]:
            if pair.gap > NOTABLE_GAP * max(pair.stated, 1):
                yield f"{pair.name}: {pair.counted:.1f} counted, {pair.stated:.1f} published"

    def _list_ignored(self) -> Iterator[str]:
        names = Counter(name for _, night in self.used for name in night.ignored)
        for name, nights in names.most_common(MOST_NAMES):
            yield f"{name!r} in {count_nouns(nights, 'night')}"
        if len(names) > MOST_NAMES:
            yield f"and {len(names) - MOST_NAMES} rarer ones"


def refuse_empty_split(
    split: str, folder: Path, model: str, skipped: Mapping[str, str]
) -> InputError:
    example = next((f" ({name}: {why})" for name, why in skipped.items()), "")
    return InputError(
        f"No night of the {split} split in {folder} can train {model}{example}: "
        "add scored nights with the signals that it reads.",
        code="cohort_unfit",
    )


def survey_nights(
    entries: Sequence[NightEntry],
    model: str | None,
    index: str = "total",
    *,
    cache: Path | None = None,
    progress: Callable[[float], object] = lambda fraction: None,
) -> CohortSurvey:
    """Read every night, and see whether `model` could learn from it.

    What is found is kept in the folder `cache`, so that a run that is resumed need not wait.
    """
    used = []
    skipped = {}
    for done, entry in enumerate(entries, 1):
        facts = _recall(entry, model, cache) if cache else _examine(entry, model)
        if facts.problem is None:
            used.append((entry, facts))
        else:
            skipped[entry.name] = facts.problem
        progress(done / len(entries))
    return CohortSurvey(used, skipped, index)


def _recall(entry: NightEntry, model: str | None, cache: Path) -> NightFacts:
    key = hashlib.sha256(f"{__version__} {model} {entry.revision}".encode()).hexdigest()[:20]
    path = cache / f"{key}.json"
    with suppress(OSError, ValueError, TypeError):
        return NightFacts(**json.loads(path.read_bytes()))
    facts = _examine(entry, model)
    if facts.problem is None:  # A night that failed may only have been out of reach.
        cache.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(asdict(facts)), encoding="utf-8")
    return facts


def _examine(entry: NightEntry, model: str | None) -> NightFacts:
    try:
        scored = entry.load()
    except InputError as error:
        return NightFacts(problem=str(error))
    reason = _find_lack(scored, model) if model else None
    if reason:
        return NightFacts(problem=f"{model} cannot learn from it: {reason}.")
    labels = {
        "events": scored.events,
        "flags": scored.flags,
        "stages": scored.reference_stages,
        "a stated AHI": scored.ahi,
    }
    return NightFacts(
        scored.age_years,
        scored.ahi,
        scored.counted_ahi,
        [kind for kind, label in labels.items() if label is not None],
        scored.reviewed,
        list(scored.ignored),
        list(scored.warnings),
    )


def _find_lack(scored: ScoredNight, model: str) -> str | None:
    if model == STAGING:
        if scored.stages is None:
            return "no sleep stages were scored, and hypnea's own do not count"
        if scored.is_sleep_or_wake:
            return "it was scored only as sleep or wake"
    elif scored.events is None and scored.flags is None:
        if model == EVENTS:
            return "no events were scored"
        if scored.ahi is None:
            return f"no events were scored, and no {scored.index} AHI is stated"
    return TASKS[model].missing(clean(scored.recording, scored.age_years))


def _list(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.items())
