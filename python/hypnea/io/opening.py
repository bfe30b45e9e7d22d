"""Open a file's signals. Only a file that is not EDF waits for the other readers to be imported."""

from collections.abc import Iterator
from contextlib import contextmanager

from hypnea.errors import InputError
from hypnea.io.channels.candidates import Overrides
from hypnea.io.content import Content, FileSource, Member, open_content
from hypnea.io.devices import physionet
from hypnea.io.edf.file import EdfFile
from hypnea.io.edf.header import BLOCK, is_edf
from hypnea.io.signal_file import SignalFile


@contextmanager
def open_signals(
    source: FileSource, rate_hz: float | None, named: Overrides | None = None
) -> Iterator[SignalFile]:
    """`rate_hz` and `named` are what the caller says of a table that may not say so itself."""
    if header := physionet.find_header(source):
        yield physionet.WfdbRecord(header)
        return
    with open_content(source) as content:
        if is_edf(content.read(0, BLOCK)):
            file = EdfFile(content)
            file.check()
            yield file
            return
        from hypnea.io import archives, formats

        if isinstance(inner := archives.unpack(content), Content):
            yield formats.open_other(inner, rate_hz, named)
            return
    if isinstance(source, Member):
        raise InputError(
            f"{content.name} is another zip archive, inside the first: unpack it.",
            code="format_not_supported",
        )
    with open_signals(formats.choose_member(inner, content.name), rate_hz, named) as member:
        yield member
