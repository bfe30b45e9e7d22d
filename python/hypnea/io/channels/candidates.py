"""The channels of a file, and which of them could fill each role."""

import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hypnea.errors import InputError
from hypnea.io.channels.extra_labels import is_position_angle
from hypnea.io.channels.labels import (
    DIFFERENCE,
    DOUBTFUL,
    ELECTRODE_PAIRS,
    LESSER,
    Meaning,
    interpret,
)
from hypnea.io.text import fold, quote
from hypnea.positions import Names
from hypnea.recording import ALL_ROLES, HIGHEST_RATE_HZ, ROLES, check_role
from hypnea.units import allows_role, find_unit, name_unit

Overrides = Mapping[str, str | int]
NAMED = -1
SLOWEST_HZ = dict.fromkeys(ALL_ROLES, 0.5) | {"ecg": 30.0, "pleth": 10.0}
SLOWEST_HZ |= dict.fromkeys(("spo2", "pulse", "co2", "position"), 1 / 30)
MOST_LISTED = 40


@dataclass(frozen=True)
class Channel:
    """`step` is the smallest difference that can be stored, and `fault` why it cannot be used.

    A column whose heading is not understood `is_nameless`: that text could be anything, a child's
    name too, so results call the column by its position. `names` is its legend of position codes.
    `highest` is the top of its stated range.
    """

    index: int
    label: str
    rate: float
    unit: str = ""
    transducer: str = ""
    step: float = 0.0
    fault: str | None = None
    is_nameless: bool = False
    names: Names = ()
    highest: float = math.inf

    @property
    def stated_unit(self) -> str:
        """Our spelling of the unit in its own field or else in its label, or ""."""
        return name_unit(self.unit) or find_unit(self.label)

    @property
    def name(self) -> str:
        if self.is_nameless:
            return f"column {self.index}"
        return self.label or f"#{self.index}"


@dataclass(frozen=True)
class Candidate:
    """One channel, or the first of two less the second. A lower `rank` is tried first."""

    role: str
    rank: int
    channels: tuple[Channel, ...]
    key: str = ""

    @property
    def label(self) -> str:
        return "-".join(channel.name for channel in self.channels)

    @property
    def rate(self) -> float:
        return self.channels[0].rate

    @property
    def is_difference(self) -> bool:
        return len(self.channels) == 2

    @property
    def fault(self) -> str | None:
        for channel in self.channels:
            if channel.fault:
                return channel.fault
        if self.rate < SLOWEST_HZ[self.role]:
            return f"is sampled too slowly for {self.role}, at {self.rate:.3g} Hz"
        # A night can be scored without these, so they are passed over and do not refuse it.
        if self.role not in ROLES and self.rate > HIGHEST_RATE_HZ:
            return f"is sampled too fast for {self.role}, at {self.rate:.6g} Hz"
        if self.role == "co2":
            unit = self.channels[0].stated_unit
            if unit == "volts" or not allows_role(unit, "co2"):
                return f"is in {unit}, not in mmHg or kPa"
        if self.role == "position" and self._holds_angles():
            return "holds angles, not the codes of positions"
        return None

    def _holds_angles(self) -> bool:
        channel = self.channels[0]
        is_said = channel.stated_unit == "degrees" or is_position_angle(channel.label)
        return is_said and not channel.names


def check_overrides(overrides: object) -> None:
    if not isinstance(overrides, Mapping | None):
        raise InputError(
            f"`channels` is a {type(overrides).__name__}: map roles to labels or indices, "
            'as in {"spo2": "DC01"}.'
        )
    for role in overrides or ():
        check_role(role)


def list_candidates(channels: Sequence[Channel], overrides: Overrides | None) -> list[Candidate]:
    """Return every way to fill a role, best first. An override is its role's only candidate."""
    named = [_resolve(role, wanted, channels) for role, wanted in (overrides or {}).items()]
    taken = {channel for candidate in named for channel in candidate.channels}
    uses = Counter(fold(channel.label) for channel in channels)
    found, by_key = [], {}
    for channel in channels:
        is_shared = uses[fold(channel.label)] > 1
        meaning = interpret(channel.label, channel.unit, channel.transducer, is_shared=is_shared)
        if is_position_angle(channel.label):
            meaning = Meaning("position", LESSER)
        if meaning and channel not in taken and meaning.role not in (overrides or {}):
            found.append(Candidate(meaning.role, meaning.rank, (channel,), meaning.key))
            by_key[meaning.key] = channel
    for first, second in ELECTRODE_PAIRS:
        if first in by_key and second in by_key and _are_alike(by_key[first], by_key[second]):
            found.append(Candidate("ecg", DIFFERENCE, (by_key[first], by_key[second])))
    found = named + _share_flows(found, overrides or {})
    # Of two snore sensors, the slower is the cheaper to draw.
    return sorted(found, key=lambda one: (one.rank, one.rate if one.role == "snore" else 0))


def has_channel(wanted: object, channels: Sequence[Channel]) -> bool:
    return bool(_match(wanted, channels))


def _share_flows(found: list[Candidate], overrides: Overrides) -> list[Candidate]:
    """Beside a thermistor, a plain Flow is the cannula; and Nasal beside a cannula is thermal."""
    for firm, vague, role in (
        ("thermal", "flow", "nasal_pressure"),
        ("cannula", "nasal", "airflow"),
    ):
        is_filled = role in overrides or any(c.role == role and c.rank < DOUBTFUL for c in found)
        if not is_filled and any(candidate.key == firm for candidate in found):
            found = [replace(one, role=role) if one.key == vague else one for one in found]
    return found


def list_labels(channels: Sequence[Channel]) -> str:
    labels = ", ".join(quote(channel.label or channel.name) for channel in channels[:MOST_LISTED])
    more = len(channels) - MOST_LISTED
    return f"{labels} and {more} more" if more > 0 else labels


def _are_alike(first: Channel, second: Channel) -> bool:
    same_scale = (first.rate, fold(first.unit)) == (second.rate, fold(second.unit))
    return same_scale and not first.fault and not second.fault


def _resolve(role: str, wanted: object, channels: Sequence[Channel]) -> Candidate:
    matches = _match(wanted, channels)
    if not matches:
        raise InputError(
            f"There is no channel {wanted!r} for {role}: give one of the labels "
            f"{list_labels(channels)}, or an index from 0 to {len(channels) - 1}.",
            code="ambiguous_input",
            argument="channels",
        )
    if len(matches) > 1:
        indices = " or ".join(str(match[0].index) for match in matches)
        raise InputError(
            f"Several channels are labelled {wanted!r}: give {role} an index instead, {indices}.",
            code="ambiguous_input",
            argument="channels",
        )
    candidate = Candidate(role, NAMED, matches[0])
    if candidate.fault:
        raise InputError(
            f"The channel {quote(candidate.label)} {candidate.fault}: choose another for {role}.",
            code="ambiguous_input",
            argument="channels",
        )
    return candidate


def _match(wanted: object, channels: Sequence[Channel]) -> list[tuple[Channel, ...]]:
    if isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool):
        return [(channel,) for channel in channels if channel.index == wanted]
    if not isinstance(wanted, str):
        return []
    for form in (str.strip, fold):
        same = [channel for channel in channels if form(channel.label) == form(wanted)]
        if same and form(wanted):
            return [(channel,) for channel in same]
    return _match_difference(wanted, channels)


def _match_difference(wanted: str, channels: Sequence[Channel]) -> list[tuple[Channel, ...]]:
    """A label may have a hyphen of its own, so each is tried as the minus."""
    by_label = {fold(channel.label): channel for channel in channels if fold(channel.label)}
    halves = [(wanted[:at], wanted[at:]) for at, mark in enumerate(wanted) if mark == "-"]
    pairs = [(by_label.get(fold(left)), by_label.get(fold(right))) for left, right in halves]
    return [(one, other) for one, other in pairs if one and other and _are_alike(one, other)]
