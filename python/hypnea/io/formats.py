"""Tell a file's format from its content, and open any but EDF with the right reader."""

from hypnea.errors import InputError
from hypnea.io.archives import ZIP_MAGIC, unpack
from hypnea.io.channels.candidates import Overrides
from hypnea.io.channels.selection import select
from hypnea.io.channels.unlabelled import Undecided
from hypnea.io.content import Content, FileSource, Member, open_content
from hypnea.io.devices import oximeters, physionet
from hypnea.io.edf.file import EdfFile
from hypnea.io.edf.header import is_edf
from hypnea.io.scorings.reader import is_scoring
from hypnea.io.signal_file import NoSignals, SeveralFiles, SignalFile
from hypnea.io.tables.beat_list import open_beat_list
from hypnea.io.tables.dumps import find_dump
from hypnea.io.tables.layouts import Table, find_table_layout, has_readings, is_oximeter_header
from hypnea.io.tables.oximeter import OximeterTable, open_table
from hypnea.io.text import HEAD_BYTES, decode_text, is_blank

FOREIGN = {
    b"\xd0\xcf\x11\xe0": "is an Office document of the older kind: save it as .xlsx or CSV",
    b"%PDF": "is a PDF: export the night's data as EDF or CSV instead",
    b"<": "is XML or HTML, such as a scoring: give the recording itself",
}
SNIFFED_BYTES = 1 << 17
# Such a file is taken even if it is damaged, so that it fails in sight. Others go by content.
RECORDING_SUFFIXES = (".edf", ".bdf", ".rec", ".hea", ".vld", ".spo2")


def choose_member(members: list[Member], name: str) -> Member:
    suffixes = (*RECORDING_SUFFIXES, ".zip")
    members = [
        member
        for member in members
        if holds_recording(member)
        or (member.name.lower().endswith(suffixes) and not is_scoring(member))
    ]
    if not members:
        raise InputError(
            f"{name} is a zip archive with no recording in it: check what it holds.",
            code="no_usable_signal",
        )
    if len(members) == 1:
        return members[0]
    error = SeveralFiles(
        f"{name} holds {len(members)} recordings: unpack it, and give one.",
        code="format_not_supported",
    )
    error.members = members
    raise error


def holds_recording(path: FileSource) -> bool:
    """Tell from its first bytes whether a file is a recording, and not a scoring or anything else.

    A WFDB record counts once, as its `.hea`. An archive does not count, as it may be a copy.
    """
    if physionet.find_header(path):
        return str(path).endswith(".hea")
    try:
        with open_content(path) as content:
            head = content.read(0, SNIFFED_BYTES)
            if head.startswith(ZIP_MAGIC):
                book = unpack(content) if content.name.lower().endswith(".xlsx") else None
                return isinstance(book, Content) and _is_table_of_samples(
                    book.read(0, SNIFFED_BYTES)
                )
            if is_edf(head):
                return not EdfFile(content).holds_only_annotations
            if oximeters.find_decoder(head) or find_dump(decode_text(head[:HEAD_BYTES])):
                return True
        return not _find_verdict(head) and _is_table_of_samples(head)
    except InputError as error:
        return isinstance(error, Undecided)


def open_other(content: Content, rate_hz: float | None, named: Overrides | None) -> SignalFile:
    head = content.read(0, oximeters.HEAD_BYTES)
    if decoder := oximeters.find_decoder(head):
        return oximeters.open_device_file(content, decoder)
    if verdict := _find_verdict(head):
        raise InputError(f"{content.name} {verdict}.", code="format_not_supported")
    text = decode_text(head[:HEAD_BYTES])
    if opener := find_dump(text):
        dump = opener(content)
        return _open_rows(content, dump, rate_hz, named) if isinstance(dump, Table) else dump
    if physionet.HEADER.match(head[:HEAD_BYTES]):
        raise InputError(
            f"{content.name} is a WFDB header, whose samples are in another file: give its path, "
            "ending in .hea.",
            code="format_not_supported",
        )
    layout = find_table_layout(text)
    if not (layout and has_readings(layout.header)) and text and is_scoring(head[:HEAD_BYTES]):
        raise NoSignals(f"{content.name} is a scoring: give the recording that it belongs to.")
    if layout:
        return _open_rows(content, open_table(content, layout), rate_hz, named)
    raise InputError(
        f"{content.name} is not EDF, BDF, WFDB, a Viatom, Wellue or Contec file, or a table of "
        "samples: export the night in one of those formats.",
        code="format_not_supported",
    )


def _open_rows(
    content: Content, table: Table, rate_hz: float | None, named: Overrides | None
) -> SignalFile:
    return open_beat_list(content, table, rate_hz, named) or OximeterTable(content, table, rate_hz)


def _find_verdict(head: bytes) -> str | None:
    head = head.removeprefix(b"\xef\xbb\xbf")
    return next((verdict for magic, verdict in FOREIGN.items() if head.startswith(magic)), None)


def _is_table_of_samples(head: bytes) -> bool:
    text = decode_text(head)
    if not (layout := find_table_layout(text[:HEAD_BYTES])):
        return False
    if is_oximeter_header(layout.header):
        return True
    with open_content(text.rpartition("\n")[0].encode(errors="replace")) as content:
        table = open_table(content, layout)
        return bool(open_beat_list(content, table)) or _has_samples(content, table)


def _has_samples(content: Content, table: Table) -> bool:
    # Tables of events and of subjects have words in their rows.
    rows = table.first_rows(20)
    words = sum(c[-1:].isalpha() and ":" not in c and not is_blank(c) for row in rows for c in row)
    if 2 * words >= len(rows) or has_readings(table.header):
        return 2 * words < len(rows)
    return bool(select(OximeterTable(content, table, 1.0), None).signals)
