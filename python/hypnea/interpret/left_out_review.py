"""The review items for what was left out, each with what it could change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hypnea.interpret import left_out_words
from hypnea.interpret.not_excluded import FirstRun, Outcome
from hypnea.interpret.review import (
    LEFT_OUT_CODES,
    MOST_EVENT_GROUPS,
    MOST_REPEATS,
    cover,
    group_neighbours,
)
from hypnea.left_out import LeftOut
from hypnea.result_parts import SET_ASIDE, ReviewItem

Group = Sequence[LeftOut]


def review_left_out(
    first: FirstRun, second: Outcome, left_out: Sequence[LeftOut]
) -> tuple[list[ReviewItem], list[LeftOut]]:
    """Return the items, and the things that have a part in what is not excluded.

    An event that was set aside always gets an item. The rest do if they could change something.
    """
    groups = list(_list_groups(left_out))
    items: list[ReviewItem] = []
    causes: list[LeftOut] = []
    for group, stake in zip(groups, _find_stakes(first, second, groups), strict=True):
        if group[0].is_set_aside:
            reason = left_out_words.ask_about_set_aside(group)
            items.append(ReviewItem(*cover(group), reason, SET_ASIDE, stake))
        elif stake:
            is_one_dip = len(group) == 1 and group[0].nadir is not None
            kind = "dip" if is_one_dip else "other"
            onset, duration, _ = cover(group)
            items.append(
                ReviewItem(onset, duration, 0.0, left_out_words.ask_about(group), kind, stake)
            )
        if stake:
            causes += group
    return items, causes


def _list_groups(left_out: Sequence[LeftOut]) -> Iterator[Group]:
    yield from group_neighbours([one for one in left_out if one.is_set_aside], MOST_EVENT_GROUPS)
    alike: dict[tuple[str, str], list[LeftOut]] = {}
    for one in left_out:
        if not one.is_set_aside:
            alike.setdefault((one.kind, one.reason), []).append(one)
    for (kind, _), same in alike.items():
        yield from group_neighbours(same, MOST_REPEATS if kind == "desaturation" else 1)


def _find_stakes(first: FirstRun, second: Outcome, groups: Sequence[Group]) -> list[str | None]:
    """Say of each group whether it could change an "alert" or the "band"."""
    bands, alerts = first.list_worse_bands(second), set(first.list_new_alerts(second))
    if not bands and not alerts:
        return [None] * len(groups)
    alone = [first.rerun_with(group) for group in groups]
    stakes: list[str | None] = []
    for outcome in alone:
        if alerts.intersection(outcome.alerts):
            stakes.append("alert")
        elif bands and outcome.ahi > first.outcome.ahi:
            stakes.append("band")
        else:
            stakes.append(None)
    # Some findings take several groups together, such as four dips under 85%.
    if alerts.difference(*(outcome.alerts for outcome in alone)):
        return ["alert"] * len(groups)
    return stakes if any(stakes) else ["band"] * len(groups)


def renew_stakes(items: Sequence[ReviewItem], fresh: Sequence[ReviewItem]) -> list[ReviewItem]:
    """After a revision, an item for what was left out has the stakes of its `fresh` successors."""

    def succeeds(new: ReviewItem, old: ReviewItem) -> bool:
        is_alike = new.code == old.code and new.values.get("reason") == old.values.get("reason")
        overlaps = new.onset < old.onset + old.duration and old.onset < new.onset + new.duration
        return is_alike and overlaps

    renewed = []
    for item in items:
        if item.code in LEFT_OUT_CODES:
            stakes = {new.could_change for new in fresh if succeeds(new, item)}
            worst = next((stake for stake in ("alert", "band") if stake in stakes), None)
            item = replace(item, could_change=worst)
        renewed.append(item)
    return renewed
