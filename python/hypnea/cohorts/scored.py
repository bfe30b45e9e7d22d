"""A recording with its reference scoring: what training and evaluation read."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hypnea.arrays import Integers, Mask, paint_spans
from hypnea.errors import InputError
from hypnea.recording import Recording
from hypnea.result_parts import EPOCH_S, LIGHT, RESPIRATORY_KINDS, WAKE, Event, Spans

# The events that each index counts.
INDEX_KINDS = {
    "total": RESPIRATORY_KINDS,
    "obstructive": tuple(kind for kind in RESPIRATORY_KINDS if kind != "central_apnea"),
}
UNREVIEWED = (
    "The scoring of {} is hypnea's own and was not reviewed, so it can only agree with hypnea: "
    "decide every item in its report, and export it with `hypnea revise`."
)


@dataclass(frozen=True, eq=False)
class ScoredNight:
    """Whatever was not scored is None.

    stages: one for each 30 s.
    ahi: a stated reference, which may be the night's only label.
    flags: whether each span of `flag_s` seconds holds an apnea or hypopnea, for sources that
        scored no single events.
    index: which AHI the reference is, and so which events count.
    unscored: the spans that the scorer set aside.
    awake: the spans that are known to be wake, where there are no stages.
    reviewed: False for hypnea's own uncorrected scoring.
    ignored: the scoring's names that stand for no stage or event.
    is_sleep_or_wake: all of its sleep is written as light.
    is_own: the reference AHI comes from hypnea's scoring, with whatever a reviewer changed.
    """

    recording: Recording
    age_years: float | None = None
    stages: Integers | None = None
    events: tuple[Event, ...] | None = None
    ahi: float | None = None
    flags: Mask | None = None
    flag_s: int = EPOCH_S
    index: str = "total"
    unscored: Spans = ()
    awake: Spans = ()
    reviewed: bool = True
    ignored: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_sleep_or_wake: bool = False
    is_own: bool = False

    @property
    def reference_stages(self) -> Integers | None:
        """The stages that staging may learn from, and be measured by."""
        return None if self.is_sleep_or_wake else self.stages

    @property
    def reference_ahi(self) -> float | None:
        """The stated AHI, or else the counted one."""
        return self.counted_ahi if self.ahi is None else self.ahi

    @property
    def counted_ahi(self) -> float | None:
        """Counted events per hour of sleep (of recording, if unstaged)."""
        sleep_s = int(self.asleep.sum())
        if self.events is None or not sleep_s:
            return None
        return 3600 * len(self.counted_events) / sleep_s

    @property
    def counted_events(self) -> list[Event]:
        """The events of the index. As in the AASM's rules, any part in sleep makes one count."""
        asleep = self.asleep

        def touches_sleep(event: Event) -> bool:
            first = int(event.onset)
            return bool(asleep[first : max(first + 1, math.ceil(event.end))].any())

        of_index = [event for event in self.events or () if event.kind in INDEX_KINDS[self.index]]
        return [event for event in of_index if touches_sleep(event)]

    @property
    def known(self) -> Mask:
        """For each second, whether the scorer judged it."""
        return self._from_stage(WAKE)

    @property
    def asleep(self) -> Mask:
        """For each second, whether it was scored as sleep, or at least not as wake."""
        asleep = self._from_stage(LIGHT)
        return asleep & ~paint_spans(self.awake, len(asleep))

    def _from_stage(self, lowest: int) -> Mask:
        seconds = self.recording.whole_seconds
        mask = ~paint_spans(self.unscored, seconds)
        if self.stages is not None:
            staged = np.repeat(self.stages >= lowest, EPOCH_S)[:seconds]
            mask &= np.pad(staged, (0, seconds - len(staged)))
        return mask


def keep_roles(scored: ScoredNight, roles: Collection[str] | None) -> ScoredNight:
    if roles is None:
        return scored
    signals = {role: signal for role, signal in scored.recording.signals.items() if role in roles}
    if not signals:
        raise InputError(
            f"It has none of the chosen signals: {', '.join(roles)}.", code="no_usable_signal"
        )
    return replace(
        scored, recording=replace(scored.recording, signals=signals), ahi=scored.reference_ahi
    )


def is_simulated(source: str) -> bool:
    return source.startswith("simulated")


class NightEntry(Protocol):
    """A night that has been found but not yet read.

    `source` names the cohort; it starts with "simulated" if the night is not a real one. `split` is
    "train", "val" or "test". `fingerprint` identifies the content and holds no identity.
    `revision` changes with the signals or the scoring, and is the key for a cache.
    """

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> str: ...
    @property
    def subject(self) -> str: ...
    @property
    def split(self) -> str: ...
    @property
    def fingerprint(self) -> str: ...
    @property
    def revision(self) -> str: ...

    def load(self) -> ScoredNight:
        """Read the night, or raise InputError."""
