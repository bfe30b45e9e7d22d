"""Pair reductions in airflow with the desaturations that they caused."""

import bisect
import math
from collections.abc import Iterator, Sequence

from hypnea.rules.desaturations import Desaturation
from hypnea.rules.reductions import Reduction

USUAL_NADIR_LAG_S = 15.0  # After an event's end, give or take as much again.
# A nadir may come this share of an event before its end, because an end can be placed a breath or
# two late, and some oximeters are quick.
EARLY_NADIR_SHARE = 0.25


def pair_with_desaturations(
    spans: Sequence[Reduction], dips: Sequence[Desaturation], longest_lag_s: float
) -> dict[int, Desaturation]:
    """Return a desaturation for the index of each span that has one.

    A desaturation confirms one span only: of those in reach, the one that lost most air at the
    most usual distance.
    """
    best_first = sorted(_list_possible_pairs(spans, dips, longest_lag_s), reverse=True)
    paired: dict[int, Desaturation] = {}
    used_dips = set()
    for _, span_index, dip_index in best_first:
        if span_index not in paired and dip_index not in used_dips:
            paired[span_index] = dips[dip_index]
            used_dips.add(dip_index)
    return paired


def _list_possible_pairs(
    spans: Sequence[Reduction], dips: Sequence[Desaturation], longest_lag_s: float
) -> Iterator[tuple[float, int, int]]:
    """Yield how well each pair fits, the index of its span, and the index of its dip."""
    nadirs_s = [dip.nadir_time for dip in dips]
    for span_index, span in enumerate(spans):
        earliest_nadir_s = span.end - EARLY_NADIR_SHARE * span.duration
        for dip_index in range(bisect.bisect_left(nadirs_s, earliest_nadir_s), len(dips)):
            dip = dips[dip_index]
            if dip.onset > span.end + longest_lag_s:
                break
            yield _measure_fit(span, dip), span_index, dip_index


def _measure_fit(span: Reduction, dip: Desaturation) -> float:
    """The logarithm of the air that was lost, weighted by a bell curve around the usual lag."""
    air_lost_s = span.duration * (1 - span.flow_left)
    lag_error = (dip.nadir_time - span.end) / USUAL_NADIR_LAG_S - 1
    return math.log(air_lost_s) - lag_error**2 / 2
