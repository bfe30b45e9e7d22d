"""What a night does not exclude, and the review items for what was left out.

An item's stake is what a verdict on it could change: an "alert", the "band", or None.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hypnea.interpret import left_out_wording
from hypnea.interpret.not_excluded import Outcome, ReportedNight
from hypnea.interpret.review import (
    COULD_CHANGE_ORDER,
    LEFT_OUT_CODES,
    MOST_EVENT_GROUPS,
    MOST_REPEATS,
    group_neighbours,
    make_item_for,
)
from hypnea.interpret.unseen import list_unseen
from hypnea.left_out import IMPOSSIBLE_FALLS, LeftOut
from hypnea.messages import Message
from hypnea.result_parts import SET_ASIDE, ReviewItem

Group = Sequence[LeftOut]


@dataclass(frozen=True)
class NotExcluded:
    """The worse `bands_and_alerts` that the night would have, and its `highest_ahi`.

    warning: says so, if there are any.
    items: point a reviewer to what was left out.
    """

    bands_and_alerts: tuple[str, ...]
    highest_ahi: float
    warning: Message | None
    items: Sequence[ReviewItem]


def find_not_excluded(as_reported: ReportedNight, known_alerts: Sequence[str]) -> NotExcluded:
    """`known_alerts` are not excluded either, by an earlier run that had the samples of SpO2."""
    left_out = [one for one in as_reported.edited.left_out if one.reason not in IMPOSSIBLE_FALLS]
    left_out += list_unseen(as_reported.findings, as_reported.edited)
    with_left_out = as_reported.rerun_with(left_out)
    with_left_out = replace(with_left_out, alerts=(*known_alerts, *with_left_out.alerts))
    bands_and_alerts = (
        *as_reported.list_worse_bands(with_left_out),
        *as_reported.list_new_alerts(with_left_out),
    )

    groups = _list_groups(left_out)
    items: list[ReviewItem] = []
    causes: list[LeftOut] = []
    for group, stake in zip(
        groups, _list_could_change(as_reported, with_left_out, groups), strict=True
    ):
        if stake or group[0].is_set_aside:  # An event that was set aside always gets an item.
            items.append(replace(_ask_about(group), could_change=stake))
        if stake:
            causes += group

    warning = None
    if bands_and_alerts:
        warning = left_out_wording.warn_not_excluded(bands_and_alerts, causes, with_left_out.ahi)
    return NotExcluded(bands_and_alerts, with_left_out.ahi, warning, items)


def _ask_about(group: Group) -> ReviewItem:
    if group[0].is_set_aside:
        return make_item_for(group, left_out_wording.ask_about_set_aside(group), SET_ASIDE)
    is_one_dip = len(group) == 1 and group[0].nadir is not None
    item = make_item_for(group, left_out_wording.ask_about(group), "dip" if is_one_dip else "other")
    return replace(item, confidence=0.0)


def _list_groups(left_out: Sequence[LeftOut]) -> list[list[LeftOut]]:
    """Set-aside events are grouped by time alone, and the rest by kind and reason too."""
    set_aside = []
    by_kind_and_reason = defaultdict(list)
    for one in left_out:
        if one.is_set_aside:
            set_aside.append(one)
        else:
            by_kind_and_reason[one.kind, one.reason].append(one)
    groups = group_neighbours(set_aside, MOST_EVENT_GROUPS)
    for (kind, _), alike in by_kind_and_reason.items():
        most_groups = MOST_REPEATS if kind == "desaturation" else 1
        groups += group_neighbours(alike, most_groups)
    return groups


def _list_could_change(
    as_reported: ReportedNight, with_left_out: Outcome, groups: Sequence[Group]
) -> list[str | None]:
    """Work the night out with each group alone, to see what that group could change."""
    worse_bands = as_reported.list_worse_bands(with_left_out)
    new_alerts = set(as_reported.list_new_alerts(with_left_out))
    if not worse_bands and not new_alerts:
        return [None] * len(groups)
    outcomes = [as_reported.rerun_with(group) for group in groups]

    # Some alerts take several groups together, such as four dips under 85%.
    raised_by_one_group = {alert for outcome in outcomes for alert in outcome.alerts}
    if not new_alerts <= raised_by_one_group:
        return ["alert"] * len(groups)

    stakes: list[str | None] = []
    for outcome in outcomes:
        if new_alerts.intersection(outcome.alerts):
            stakes.append("alert")
        elif worse_bands and outcome.ahi > as_reported.outcome.ahi:
            stakes.append("band")
        else:
            stakes.append(None)
    if not any(stakes):  # No group gives the worse band alone, so all have a part in it.
        return ["band"] * len(groups)
    return stakes


def renew_stakes(items: Sequence[ReviewItem], fresh: Sequence[ReviewItem]) -> list[ReviewItem]:
    """After a revision, an item for what was left out has the stakes of its `fresh` successors."""
    renewed = []
    for item in items:
        if item.code in LEFT_OUT_CODES:
            stakes = [new.could_change for new in fresh if _succeeds(new, item)]
            highest = min(stakes, key=COULD_CHANGE_ORDER.index, default=None)
            renewed.append(replace(item, could_change=highest))
        else:
            renewed.append(item)
    return renewed


def _succeeds(new: ReviewItem, old: ReviewItem) -> bool:
    is_alike = new.code == old.code and new.values.get("reason") == old.values.get("reason")
    overlaps = new.onset < old.onset + old.duration and old.onset < new.onset + new.duration
    return is_alike and overlaps
