"""Channels whose labels say too little: judge them by content, and name those that are left."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from hypnea.arrays import Floats
from hypnea.errors import InputError
from hypnea.io.channels.candidates import SLOWEST_HZ, Candidate, Channel
from hypnea.io.channels.extra_labels import may_name_intervals, names_a_gas
from hypnea.io.channels.labels import DOUBTFUL, find_stems, suggest_roles
from hypnea.io.channels.plausibility import PROBE_OFF, is_pressurised, resembles
from hypnea.io.signal_file import SignalFile, WholeFile
from hypnea.io.text import quote
from hypnea.messages import Message
from hypnea.recording import BREATHING_ROLES, HIGHEST_RATE_HZ, tidy_readings
from hypnea.units import allows_role

FEWEST_READINGS = 20
MOST_HINTS = 6
Roles = tuple[str, ...]
OXIMETER_LOOKALIKES: list[Roles] = [("spo2",), ("pulse",)]


class Undecided(InputError):
    """A table of readings whose columns the user must name."""

    code = "ambiguous_input"


@dataclass(frozen=True)
class Hint:
    """An unused channel that could fill one of `roles`, going by its "label" or its "content"."""

    channel: Channel
    roles: Roles
    evidence: str
    is_by_index: bool = False

    def describe(self, filled: Collection[str]) -> Message | None:
        roles = [role for role in self.roles if role not in filled]
        if not roles:
            return None
        label, index = self.channel.label, self.channel.index
        is_plain = label.isprintable() and not set(label) & set('"\\') and 0 < len(label) <= 40
        by_label = is_plain and not (self.is_by_index or self.channel.is_nameless)
        wanted = f'"{label}"' if by_label else index
        return Message(
            "channel_without_role",
            f"The channel {quote(self.channel.name)} has no role, but by its {self.evidence} it "
            f'may be {" or ".join(roles)}: if so, pass channels={{"{roles[0]}": {wanted}}} '
            f"or --channel {roles[0]}={index}.",
            label=self.channel.name,
            index=index,
            roles=roles,
        )


def screen_doubtful(
    file: SignalFile, candidates: list[Candidate]
) -> tuple[list[Candidate], dict[int, str]]:
    """Drop doubtful channels that do not look the part, and return their roles by index too."""
    doubtful = [one for one in candidates if one.rank == DOUBTFUL and _is_fit(one.channels[0])]
    glimpses = file.glimpse([one.channels[0].index for one in doubtful]) if doubtful else []
    proven = [
        one
        for one, own in zip(doubtful, glimpses, strict=True)
        if _could_fill(one.channels[0], one.role)
        and resembles(one.role, own, one.rate)
        and not (one.key == "pressure" and is_pressurised(own))
    ]
    failed = [
        one for one in candidates if one.rank == DOUBTFUL and not (one in proven or one.fault)
    ]
    kept = [one for one in candidates if one not in failed]
    return kept, {one.channels[0].index: one.role for one in failed}


def find_hints(
    file: SignalFile, filled: set[str], passed_over: Collection[int], unproven: dict[int, str]
) -> list[Hint]:
    hints, silent = [], {}
    labels = [channel.label for channel in file.channels]
    for channel in file.channels:
        if channel.index in passed_over or not _is_fit(channel):
            continue
        role = unproven.get(channel.index)
        roles = (role,) if role else suggest_roles(channel.label)
        if roles:
            roles = tuple(role for role in roles if _could_fill(channel, role))
            hints.append(Hint(channel, roles, "label", labels.count(channel.label) > 1))
        elif wanted := _list_lookalikes(channel, filled):
            silent[channel] = wanted
    glimpses = file.glimpse([channel.index for channel in silent]) if silent else []
    for (channel, wanted), own in zip(silent.items(), glimpses, strict=True):
        if roles := next((one for one in wanted if resembles(one[0], own, channel.rate)), None):
            hints.append(Hint(channel, roles, "content", labels.count(channel.label) > 1))
    return hints


def _list_lookalikes(channel: Channel, filled: set[str]) -> list[Roles]:
    """Return the kinds of missing signal that a channel could be, if its content bore that out."""
    kinds: list[Roles] = [*OXIMETER_LOOKALIKES, ("ecg",), BREATHING_ROLES]
    if may_name_intervals(channel.label):
        kinds = [("beats",)]
    elif suggest_roles(channel.label) is None:  # A label that rules sensors out may still name one.
        kinds = [find_stems(channel.label)]
        # A table's headings vary more than labels do.
        if channel.is_nameless and not names_a_gas(channel.label):
            kinds += OXIMETER_LOOKALIKES
    possible = [tuple(role for role in kind if _could_fill(channel, role)) for kind in kinds]
    return [kind for kind in possible if not filled.issuperset(kind)]


def word_hints(hints: Sequence[Hint], filled: Collection[str]) -> list[Message]:
    notes = [note for hint in hints if (note := hint.describe(filled))]
    if len(notes) > MOST_HINTS + 1:
        labels = [hint.channel.name for hint in hints if hint.describe(filled)][MOST_HINTS:]
        more = ", ".join(map(quote, labels))
        notes[MOST_HINTS:] = [
            Message(
                "more_channels_without_role",
                f"These channels with no role may be sensors too: {more}.",
                labels=labels,
            )
        ]
    return notes


def tell_columns(file: SignalFile, known: list[Candidate]) -> list[Candidate]:
    """Find a table's SpO2 and pulse among the columns whose headings are not understood."""
    roles = [role for role in ("spo2", "pulse") if all(one.role != role for one in known)]
    taken = {channel for one in known for channel in one.channels}
    columns = [
        channel
        for channel in file.channels
        if channel.is_nameless and roles and _is_fit(channel) and channel not in taken
        if suggest_roles(channel.label) is not None
    ]
    readings: dict[str, dict[Channel, Floats]] = {"spo2": {}, "pulse": {}}
    loaded = file.peek([one.index for one in columns]) if isinstance(file, WholeFile) else []
    for channel, values in zip(columns, loaded, strict=True):
        for role in set(roles).intersection(suggest_roles(channel.label) or roles):
            if not _could_fill(channel, role):
                continue
            if (tidy := _take_as(role, values, channel.rate)) is not None:
                readings[role][channel] = tidy
    found = {}
    if sats := readings["spo2"]:
        has_pulse = "pulse" not in roles or bool(readings["pulse"].keys() - sats.keys())
        found["spo2"] = _choose_spo2(file.name, sats, has_pulse=has_pulse)
    pulses = [channel for channel in readings["pulse"] if channel != found.get("spo2")]
    if len(pulses) > 1 and "spo2" in found:
        pulses = [channel for channel in pulses if abs(channel.index - found["spo2"].index) == 1]
    if len(pulses) == 1 and (found or "spo2" not in roles):
        found["pulse"] = pulses[0]
    return [Candidate(role, DOUBTFUL, (channel,)) for role, channel in found.items()]


def _take_as(role: str, values: Floats, rate_hz: float) -> Floats | None:
    """Return a column's readings, less its gaps, if they could be those of this role."""
    tidy = values.copy()
    tidy_readings(role, tidy)
    tidy = tidy[np.isfinite(tidy) & (values != PROBE_OFF)]
    too_high = np.sum((values > 100.5) & (values < 250) & (values != PROBE_OFF))
    if len(tidy) < FEWEST_READINGS or (role == "spo2" and too_high > len(tidy) / 500):
        return None
    steps = np.diff(tidy)  # A battery's charge and a counter go only one way.
    return tidy if steps.min() < 0 < steps.max() and resembles(role, [tidy], rate_hz) else None


def _choose_spo2(name: str, columns: dict[Channel, Floats], *, has_pulse: bool) -> Channel:
    """Take the column with the highest readings, if it is clearly the SpO2."""
    (best, top), *others = sorted(columns.items(), key=lambda pair: -np.median(pair[1]))
    is_clear = float(np.median(top)) >= 90 or (has_pulse and not others)
    is_clear = is_clear and all(_is_pulse_beside(values, top) for _, values in others)
    if is_clear:
        return best
    example = f'"spo2": {best.index}' + (f', "pulse": {others[0][0].index}' if others else "")
    which = " and ".join(str(channel.index) for channel in columns)
    raise Undecided(
        f"SpO2 and pulse cannot be told apart in {name}, where column {which} (counted from 0) "
        f"could be either: say which is which, as in channels={{{example}}} "
        f"or --channel spo2={best.index}.",
        argument="channels",
    )


def _is_pulse_beside(values: Floats, spo2: Floats) -> bool:
    """A pulse can stay under 100 all night, but then it lies lower, moves more and dips less."""
    is_lower = float(np.median(values)) <= min(float(np.median(spo2)) - 5, 90)
    is_restless = bool(2 * np.abs(np.diff(values)).mean() >= np.abs(np.diff(spo2)).mean())
    return is_lower and is_restless and (_has_dips(spo2) or not _has_dips(values))


def _has_dips(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0.03, 0.5, 0.97])
    return bool(middle - low > 1.5 * (high - middle))


def _could_fill(channel: Channel, role: str) -> bool:
    return channel.rate >= SLOWEST_HZ[role] and allows_role(channel.stated_unit, role)


def _is_fit(channel: Channel) -> bool:
    return not channel.fault and SLOWEST_HZ["spo2"] <= channel.rate <= HIGHEST_RATE_HZ
