"""Several nights of one child, side by side. They are never pooled into a surer answer."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template

from hypnea.errors import InputError
from hypnea.files import atomic_path
from hypnea.interpret.left_out_wording import name_findings
from hypnea.report import answer, check_heading, facts, formats, front_page, strips, wording
from hypnea.report.names import name_source
from hypnea.report.overwrite import refuse_to_replace_recording
from hypnea.report.webpage import read_part
from hypnea.result import Result

NOT_POOLED = (
    "Each night stands alone. Children vary from night to night, so a quiet night does not undo a "
    "bad one."
)
UNLIKE = "The nights differ in their signals or conditions, so their figures are not like for like."


@dataclass(frozen=True)
class Comparison:
    """Made by `compare`. `names` has one for each of `results`."""

    results: tuple[Result, ...]
    names: tuple[str, ...]

    @property
    def worst(self) -> str | None:
        """The name of the night with the highest index, or None if no night has one.

        That index is the ODI3 if all are oximetries with a verdict, the obstructive AHI if all
        have one, and otherwise the AHI.
        """
        _, indices = self._rank()
        return max(indices, key=indices.__getitem__, default=None)

    def save(
        self, path: str | os.PathLike[str], *, heading: Mapping[str, str] | None = None
    ) -> None:
        """Write one `.html` page, whole or not at all. `heading` is as in `Result.save`."""
        path = Path(path)
        if path.suffix.lower() != ".html":
            raise InputError(f"A comparison cannot be saved as {path.name!r}: use .html.")
        check_heading(heading, path)
        refuse_to_replace_recording(path)
        page = Template(read_part("comparison.html")).substitute(
            title=escape(path.stem),
            style=read_part("report.css"),
            heading=front_page.heading(heading or {}),
            worst=escape(str(self)),
            cautions=escape(" ".join(self._list_cautions())),
            table=self._write_table(),
            strips="".join(self._draw_strips()),
            warnings="".join(self._list_warnings()),
        )
        with atomic_path(path) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")

    def __str__(self) -> str:
        measure, indices = self._rank()
        if self.worst is None:
            return "No night could be scored."
        highest = formats.state_index(indices[self.worst])
        return f'The worst night is "{self.worst}", with an {measure} of {highest} an hour.'

    def _rank(self) -> tuple[str, dict[str, float]]:
        """Return the name of the index that the nights are ranked by, and its value in each."""
        nights = dict(zip(self.names, self.results, strict=True))
        scored = {name: night for name, night in nights.items() if night.ahi is not None}
        if all(map(answer.leads_with_verdict, scored.values())):
            return "ODI3", {name: r.oximetry.odi3 for name, r in scored.items() if r.oximetry}
        obstructive = {name: r.obstructive.ahi for name, r in scored.items() if r.obstructive}
        if len(obstructive) == len(scored):
            return "obstructive AHI", obstructive
        return "AHI", {name: night.ahi or 0.0 for name, night in scored.items()}

    def _list_cautions(self) -> Iterator[str]:
        nights = zip(self.names, self.results, strict=True)
        if others := [name for name, night in nights if night.alerts and name != self.worst]:
            yield f"Read the alerts of {', '.join(others)} too."
        if len({(frozenset(night.quality), night.conditions) for night in self.results}) > 1:
            yield UNLIKE
        yield NOT_POOLED

    def _write_table(self) -> str:
        columns = [_list_figures(result) for result in self.results]
        names = "".join(f"<th>{escape(name)}</th>" for name in self.names)
        rows = [f"<thead><tr><td></td>{names}</tr></thead>"]
        for label in dict.fromkeys(label for column in columns for label in column):
            cells = [escape(column.get(label, "")) for column in columns]
            if any(cells):
                kind = "alerted" if label in ("Alerts", "Not excluded") else ""
                figures = "".join(f"<td>{cell}</td>" for cell in cells)
                rows.append(f'<tr class="{kind}"><th>{escape(label)}</th>{figures}</tr>')
        return "".join(rows)

    def _draw_strips(self) -> Iterator[str]:
        scales = strips.find_scales(self.results)
        for name, result in zip(self.names, self.results, strict=True):
            drawn = front_page.draw_night(result, scales)
            note = '<p class="note">This result holds no samples of SpO2 or the pulse.</p>'
            yield f"<section><h2>{escape(name)}</h2>{drawn or note}</section>"

    def _list_warnings(self) -> Iterator[str]:
        for name, result in zip(self.names, self.results, strict=True):
            yield from (f"<li><b>{escape(name)}.</b> {escape(one)}</li>" for one in result.warnings)
        for evidence in dict.fromkeys(map(wording.state_evidence, self.results)):
            yield f"<li>{escape(evidence)}</li>"


def compare(results: Iterable[Result], *, names: Sequence[str] | None = None) -> Comparison:
    """Lay two or more results of one child side by side, as for before and after surgery.

    `names` are shown in place of "Night 1", "Night 2" and so on.
    """
    nights = tuple(results) if isinstance(results, Iterable) else (results,)
    for number, night in enumerate(nights, 1):
        if not isinstance(night, Result):
            raise InputError(
                f"Night {number} is a {type(night).__name__}: compare takes results, from "
                "analyze or Result.load."
            )
    if len(nights) < 2:
        raise InputError(f"compare needs two or more results, and was given {len(nights)}.")
    if names is None:
        return Comparison(nights, tuple(f"Night {n}" for n in range(1, len(nights) + 1)))
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_text or not len(nights) == len(names) == len(set(names)):
        raise InputError(f"The names do not fit: give a list of {len(nights)} different texts.")
    return Comparison(nights, tuple(names))


def _list_figures(result: Result) -> dict[str, str]:
    figures = {
        "Recording": wording.state_recording(result),
        "Conditions": wording.state_conditions(result),
        "Alerts": " ".join(alert.message for alert in result.alerts),
        "Not excluded": name_findings(result.not_excluded),
        "Oximetry": answer.state_verdict(result),
        "McGill score": wording.state_mcgill(result),
        "Obstructive AHI": "",
        **dict(facts.main_oximetry_facts(result)),
        "AHI": "Not scored",
    }
    if result.obstructive:
        figures["Obstructive AHI"] = wording.state_estimate(result.obstructive, result)
    if total := answer.find_total(result):
        source = name_source(result.headline)
        figures["AHI"] = f"{wording.state_estimate(total, result)}, from {source}"
    if result.pulse:
        figures["Mean pulse"] = dict(facts.pulse_facts(result))["Mean"]
    for name, figure in facts.co2_facts(result)[: facts.MAIN_CO2]:
        figures[f"CO2: {name[0].lower()}{name[1:]}"] = figure
    figures["Scored"] = f"{result.scored_hours:.1f} h of {result.denominator}"
    figures["Reviewed"] = "yes" if result.reviewed else "no"
    return figures
