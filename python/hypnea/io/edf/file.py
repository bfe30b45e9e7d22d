"""Read the signals and annotations of an EDF, EDF+ or BDF file, a window at a time."""

import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from hypnea import dsp
from hypnea.arrays import Floats
from hypnea.dsp.deferred import PIECE_SAMPLES, Deferred
from hypnea.errors import InputError
from hypnea.io.channels.plausibility import GLIMPSE_S, place_glimpses
from hypnea.io.content import CUT_SHORT, Content, explain_failures
from hypnea.io.edf.clock import JITTER_S, Run, place_records
from hypnea.io.edf.header import ANNOTATIONS, BLOCK, Placement, read_header
from hypnea.io.signal_file import NoSignals, describe_gaps
from hypnea.io.text import decode_bytes, parse_number
from hypnea.messages import Message
from hypnea.recording import LONGEST_HOURS, check_duration

MOST_GAP_SAMPLES = 1 << 28
MOST_ANNOTATION_BYTES = 1 << 30
PROBED_RECORDS = 1000
SAME_TIME_S = 1e-7
NUMBER = rb"\d{1,15}(?:[.,]\d*)?"
RECORD_ONSET = re.compile(rb"([+-]%b)(?:\x15[\d.,]*)?\x14" % NUMBER)
# A time-stamped annotation list: an onset, perhaps a duration, and texts.
ANNOTATION_LIST = re.compile(rb"([+-]%b)(?:\x15(%b)?)?\x14([^\0]*)" % (NUMBER, NUMBER))
HAS_TEXT = re.compile(rb"\x14[^\x14\0]")


class EdfFile:
    """Opening reads only the header. Nothing is allocated until the file's size bears it out."""

    time_of_day: time | None = None

    def __init__(self, content: Content) -> None:
        self._content = content
        self._reading = threading.Lock()  # Deferred signals are read from several threads.
        self._notes: list[bytes] | None = None  # The records' annotations, once a pass kept them.
        self._header = read_header(content)
        self._data_offset = self._header.size_bytes
        self.name, self.warnings = content.name, content.warnings
        self.format, self.channels = self._header.format, self._header.channels

    @property
    def start(self) -> datetime | None:
        """The moment of the first sample."""
        start = self._header.start
        return start and start + timedelta(seconds=self._origin_s)

    @property
    def holds_only_annotations(self) -> bool:
        has_signals = any(channel.fault != ANNOTATIONS for channel in self.channels)
        return bool(self._header.annotation_slots) and (
            self._header.record_s == 0 or not has_signals
        )

    def check(self) -> None:
        """Refuse, from the header alone, a file that has no signals to give."""
        header = self._header
        if self.holds_only_annotations:
            raise NoSignals(
                f"{self.name} holds only annotations: give the recording that they belong to."
            )
        if not header.record_s > 1e-9:
            raise InputError(
                f"{self.name} has a damaged header, whose records last {header.record_s:g} s: "
                "export it again.",
                code="file_damaged",
            )
        if header.explains(self._content.stated_size, header.size_bytes):
            check_duration(header.stated_records * header.record_s, self.name)
        if header.start is None:
            self.warnings.append(
                Message("edf_no_start", "The header has no valid start date and time.")
            )

    def load(self, indices: Sequence[int]) -> list[Floats]:
        """Decode these channels in one pass. Gaps are NaN."""
        return self.load_and_stream(indices, [], lambda pieces: None, keep_annotations=False)

    def load_and_stream(
        self,
        indices: Sequence[int],
        streamed: Sequence[int],
        take: Callable[[dict[int, Floats]], None],
        *,
        keep_annotations: bool,
    ) -> list[Floats]:
        """As `load`. In the same pass, `take` gets each piece of the `streamed` channels, by index.

        Those must be channels that `defer` accepts.
        """
        slots = [self._header.slots[index] for index in indices]
        self._check_gaps(slots)
        signals: list[Floats] = [np.empty(self._records * one.samples, np.float32) for one in slots]
        passing = [self._header.slots[index] for index in streamed]
        texts = self._unscale(self._header.annotation_slots if keep_annotations else [])
        notes: list[bytes] = []
        step = max(1, PIECE_SAMPLES // max([1, *(slot.samples for slot in passing + texts)]))
        for first in range(0, self._records, step):
            count = min(step, self._records - first)
            rests = [own[first * slot.samples :] for own, slot in zip(signals, slots, strict=True)]
            pieces = _allocate(passing + texts, count)
            self._decode_into(slots + passing + texts, first, count, rests + pieces)
            take(dict(zip(streamed, pieces, strict=False)))
            notes += filter(HAS_TEXT.search, self._pack_texts(pieces[len(passing) :], count))
        if keep_annotations:
            self._notes = notes
        if self._runs == [Run(0, self._records, 0.0)]:
            return signals
        return [self._spread(signals.pop(0), slot.samples) for slot in slots]

    def defer(self, index: int) -> Deferred | None:
        """Return what `load` would, to be decoded a stretch at a time while the file is open."""
        slot = self._header.slots[index]
        self._check_gaps([slot])
        if self._content.is_packed or self._runs != [Run(0, self._records, 0.0)]:
            return None

        def read(start: int, stop: int) -> Floats:
            first, lead = divmod(start, slot.samples)
            with self._reading, explain_failures(self.name):
                (values,) = self._decode([slot], first, -(-stop // slot.samples) - first)
            return values[lead : lead + stop - start]

        return Deferred(self._records * slot.samples, read)

    def glimpse(self, indices: Sequence[int]) -> list[list[Floats]]:
        """Decode a few short stretches of each of these channels, and no more."""
        slots = [self._header.slots[index] for index in indices]
        count = min(self._records, math.ceil(GLIMPSE_S / self._header.record_s))
        # Reaching the end of a gzipped file would take as long as reading it.
        reach = max(count, self._records // 8) if self._content.is_packed else self._records
        stretches = [self._decode(slots, first, count) for first in place_glimpses(reach, count)]
        return [list(own) for own in zip(*stretches, strict=True)]

    def annotations(self) -> Iterator[tuple[float, float, str]]:
        """Yield the onset from the first sample, the duration and the text of each annotation."""
        slots = self._header.annotation_slots
        if self.holds_only_annotations and self._records < self._header.stated_records:
            self.warnings.append(CUT_SHORT)
        notes = self._read_slots(slots, 0, self._records) if self._notes is None else self._notes
        for stored in notes:
            for onset, duration, texts in ANNOTATION_LIST.findall(stored):
                for text in filter(None, texts.split(b"\x14")):
                    seconds = parse_number(duration.decode() or "0")
                    yield parse_number(onset.decode()) - self._origin_s, seconds, decode_bytes(text)

    @cached_property
    def _records(self) -> int:
        header = self._header
        record_bytes, stated = header.record_bytes, header.stated_records
        is_timed = header.record_s > 1e-9 and not self.holds_only_annotations
        most_bytes = MOST_ANNOTATION_BYTES
        if is_timed:
            most_bytes = math.ceil(3600 * LONGEST_HOURS / header.record_s + 1) * record_bytes
        size = self._content.measure(header.size_bytes + most_bytes)
        if header.stated_bytes != BLOCK * (len(header.slots) + 1):
            self.warnings.append(
                Message(
                    "edf_header_size",
                    "The header's size is not what its number of channels implies.",
                )
            )
            if header.size_bytes < header.stated_bytes == size - stated * record_bytes:
                self._data_offset = header.stated_bytes  # The header really is padded.
        records, spare = divmod(size - self._data_offset, record_bytes or size + 1)
        if records < 1:
            raise NoSignals(
                f"{self.name} has a header but no data records (its channels are "
                f"{', '.join(channel.label for channel in self.channels[:40])}): export it again."
            )
        if 0 < stated < records and self._ends_at(stated, records, spare):
            records, spare = stated, spare + (records - stated) * record_bytes
        if is_timed:
            check_duration(records * header.record_s, self.name)
        if records != stated:
            claim = f"states {stated} records" if stated >= 0 else "states no number of records"
            self.warnings.append(
                Message(
                    "edf_record_count",
                    f"The header {claim}, but the file holds {records} whole ones, which were "
                    "read.",
                    stated=stated if stated >= 0 else None,
                    read=records,
                )
            )
        if spare:
            self.warnings.append(
                Message(
                    "edf_spare_bytes",
                    f"The {spare} bytes after the last whole record were left out.",
                    bytes=spare,
                )
            )
        return records

    def _ends_at(self, stated: int, records: int, spare: int) -> bool:
        """Tell bytes after the end from records that the header failed to count."""
        if not math.isnan(self._read_onset(stated - 1)):
            return math.isnan(self._read_onset(stated)) and math.isnan(
                self._read_onset(records - 1)
            )
        return spare > 0 and records < 1.05 * stated

    @cached_property
    def _origin_s(self) -> float:
        """When the signals start, in seconds after the header's start."""
        first_s = self._read_onset(0) if self._records else 0.0
        if not abs(first_s) < 3600 * LONGEST_HOURS:
            return 0.0
        return first_s % 1 if self.format.endswith("+D") and first_s > 0 else first_s

    @cached_property
    def _runs(self) -> list[Run]:
        header, records = self._header, self._records
        unbroken = [Run(0, records, 0.0)]
        is_marked = self.format.endswith("+D")
        if not header.annotation_slots:
            if is_marked:
                self.warnings.append(
                    Message(
                        "edf_gaps_not_placed",
                        "The file is marked as having gaps, but does not say where.",
                    )
                )
            return unbroken
        # A file that is marked continuous is believed unless its last record is late.
        unbroken_s = self._origin_s + (records - 1) * header.record_s
        if not is_marked and not self._read_onset(records - 1) > unbroken_s + 1:
            return unbroken
        if is_marked and self._seems_unbroken():
            return unbroken
        runs, doubtful = place_records(self._list_onsets() - self._origin_s, header.record_s)
        if not is_marked and (doubtful or not _has_real_gaps(runs, header.record_s)):
            self.warnings.append(
                Message("edf_record_times_wrong", "The records' times are wrong, and were ignored.")
            )
            return unbroken
        if doubtful:
            self.warnings.append(
                Message(
                    "edf_records_untimed",
                    f"{doubtful} records have no valid time; each was put after the one before it.",
                    records=doubtful,
                )
            )
        earliest_s = min(run.onset_s for run in runs)
        shift_s = earliest_s if earliest_s < JITTER_S else 0.0
        runs = [Run(run.first, run.stop, run.onset_s - shift_s) for run in runs]
        last = max(runs, key=lambda run: run.onset_s)
        gap_s = last.onset_s - (records - last.stop + last.first) * header.record_s
        if gap_s > JITTER_S:
            self.warnings.append(describe_gaps(gap_s))
        return runs

    def _seems_unbroken(self) -> bool:
        """Some programs mark every file as having gaps. A gap would delay all that follows it."""
        if self._content.is_packed:
            return False
        record_s = self._header.record_s
        return all(
            abs(onset_s - self._origin_s - record * record_s) < min(JITTER_S, record_s / 2)
            for record, onset_s in self._probed_onsets.items()
        )

    @cached_property
    def _probed_onsets(self) -> dict[int, float]:
        """The stated onsets of some evenly spaced records, from the first to the last."""
        probed = np.linspace(0, self._records - 1, min(PROBED_RECORDS, self._records)).astype(int)
        return {record: self._read_onset(record) for record in probed.tolist()}

    def _list_onsets(self) -> Floats:
        """Return each record's onset. Stretches that take no longer than they should go unread."""
        if self._content.is_packed:
            return self._read_onsets(0, self._records)
        onsets_s = np.empty(self._records)
        for record, onset_s in self._probed_onsets.items():
            onsets_s[record] = onset_s
        for first, last in pairwise(self._probed_onsets):
            unbroken_s = onsets_s[first] + np.arange(last - first + 1) * self._header.record_s
            if abs(unbroken_s[-1] - onsets_s[last]) < SAME_TIME_S:
                onsets_s[first:last] = unbroken_s[:-1]
            else:
                onsets_s[first:last] = self._read_onsets(first, last)
        return onsets_s

    def _read_onsets(self, first: int, stop: int) -> Floats:
        stamps = self._read_slots(self._header.annotation_slots[:1], first, stop)
        return np.fromiter(map(_parse_onset, stamps), dtype=np.float64, count=stop - first)

    def _spread(self, packed: Floats, samples: int) -> Floats:
        rate = samples / self._header.record_s
        parts = [
            (round(run.onset_s * rate), packed[run.first * samples : run.stop * samples])
            for run in self._runs
        ]
        values = np.full(max(at + len(part) for at, part in parts), np.nan, dtype=np.float32)
        for at, part in parts:
            values[at : at + len(part)] = part
        return values

    def _check_gaps(self, slots: Sequence[Placement]) -> None:
        record_s = self._header.record_s
        span_s = max(run.onset_s + (run.stop - run.first) * record_s for run in self._runs)
        check_duration(span_s, f"{self.name}, with its gaps,")
        gap_s = span_s - self._records * record_s
        if gap_s / record_s * sum(slot.samples for slot in slots) > MOST_GAP_SAMPLES:
            raise InputError(
                f"{self.name} has {gap_s / 3600:.1f} h of gaps, over the limit of "
                f"{MOST_GAP_SAMPLES >> 18} MB of memory for gaps: split it into nights.",
                code="over_limit",
            )

    def _decode(self, slots: Sequence[Placement], first: int, records: int) -> list[Floats]:
        signals = _allocate(slots, records)
        self._decode_into(slots, first, records, signals)
        return signals

    def _decode_into(
        self, slots: Sequence[Placement], first: int, records: int, signals: Sequence[Floats]
    ) -> None:
        header, done = self._header, 0
        start = self._data_offset + first * header.record_bytes
        for window in self._content.windows(start, header.record_bytes, records) if slots else ():
            for slot, values in zip(slots, signals, strict=True):
                dsp.decode_records(
                    window,
                    record_bytes=header.record_bytes,
                    offset_bytes=slot.offset_bytes,
                    samples_per_record=slot.samples,
                    sample_bytes=header.sample_bytes,
                    gain=slot.gain,
                    offset=slot.offset,
                    out=values[done * slot.samples :],
                )
            done += len(window) // header.record_bytes

    def _read_slots(self, slots: Sequence[Placement], start: int, stop: int) -> Iterator[bytes]:
        if not slots:
            return
        step = max(1, PIECE_SAMPLES // max(1, sum(slot.samples for slot in slots)))
        for first in range(start, stop, step):
            count = min(step, stop - first)
            yield from self._pack_texts(self._decode(self._unscale(slots), first, count), count)

    @staticmethod
    def _unscale(slots: Sequence[Placement]) -> list[Placement]:
        """Text goes through the decoder too, and is then packed again."""
        return [replace(slot, gain=1.0, offset=0.0) for slot in slots]

    def _pack_texts(self, decoded: Sequence[Floats], records: int) -> Iterator[bytes]:
        columns, width = [], self._header.sample_bytes
        for values in decoded:
            stored = values.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :width].tobytes()
            # As this type, each record's text loses the zeros that pad it.
            columns.append(np.frombuffer(stored, f"S{len(stored) // records}").tolist())
        return chain.from_iterable(zip(*columns, strict=True))

    def _read_onset(self, record: int) -> float:
        if not (slots := self._header.annotation_slots):
            return math.nan
        start = self._data_offset + record * self._header.record_bytes + slots[0].offset_bytes
        size = min(64, slots[0].samples * self._header.sample_bytes)
        return _parse_onset(self._content.read(start, size))


def _allocate(slots: Sequence[Placement], records: int) -> list[Floats]:
    return [np.empty(records * slot.samples, np.float32) for slot in slots]


def _parse_onset(stored: bytes) -> float:
    match = RECORD_ONSET.match(stored)
    return parse_number(match[1].decode()) if match else math.nan


def _has_real_gaps(runs: list[Run], record_s: float) -> bool:
    """Real gaps are few, and the records go on after the last. Wrong clocks slip everywhere."""
    last = runs[-1]
    return last.stop - last.first > 1 and last.stop * record_s > 600 * (len(runs) - 1)
