"""Lists of events that are not laid out as tables. Each is rewritten as one, line for line."""

import re

from hypnea.errors import InputError
from hypnea.io.scorings.tables import find_table
from hypnea.io.text import HEAD_BYTES, quote

KEYED_CELL = re.compile(r" *([^\W\d][^:;\t]{0,40}): +([^;\t]*);")
UCDDB_TITLE = re.compile(r"(?m)^ *Time +Type +PB/CS +Duration")
# A column that marks periodic or Cheyne-Stokes breathing lies between the type and the duration.
UCDDB_ROW = re.compile(r" *(\d\d?:\d\d:\d\d) +(\D{1,30}?)(?: +(?:PB|CS))? +(\d+)(?!\S)")


def tabulate(text: str, name: str) -> str:
    """Return such a list as a table, and any other text as it is."""
    head = text[:HEAD_BYTES]
    if title := UCDDB_TITLE.search(head):
        lines, first = text.splitlines(), len(head[: title.end()].splitlines())
        rows = [row.groups() if (row := UCDDB_ROW.match(line)) else () for line in lines]
        header = ["Time", "Event", "Duration"]
    elif keyed := next(filter(_is_event, map(_split_keyed, head.splitlines())), None):
        lines, header = text.splitlines(), list(keyed)
        pairs = list(map(_split_keyed, lines))
        rows = [tuple(pair.values()) if list(pair) == header else () for pair in pairs]
        first = pairs.index(keyed) if keyed in pairs else 0
    else:
        return text
    for number in range(first, len(lines)):
        if not rows[number] and re.search(r"\d:\d\d:\d\d", lines[number]):
            raise InputError(
                f"Line {number + 1} of {name}, {quote(lines[number].strip())}, is not laid out as "
                "its other events are: correct it.",
                code="file_damaged",
            )
    # The header takes the place of a title, so that messages name the right lines.
    return "\n".join("\t".join(cells) for cells in (header, *rows[not rows[0] :]))


def _is_event(cells: dict[str, str]) -> bool:
    """A title may have keys too."""
    return bool(cells and find_table("\t".join(cells)))


def _split_keyed(line: str) -> dict[str, str]:
    """Return the cells of `Start: 23:32:10; Duration [ms]: 12000; Event: Apnea;`, or none."""
    cells, place, line = {}, 0, f"{line[:500]};"
    while cell := KEYED_CELL.match(line, place):
        cells[cell[1].strip()], place = cell[2].strip(), cell.end()
    is_timed = any(re.search(r"\d:\d\d:\d\d", value) for value in cells.values())
    return cells if len(cells) >= 3 and is_timed else {}
