"""The header of an EDF, EDF+ or BDF file, read as tolerantly as is safe.

The patient and recording fields are never read, so no identity can leak from here.
"""

import math
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from functools import cached_property
from itertools import accumulate

from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.content import Content
from hypnea.io.text import decode_bytes, fold, parse_number, quote
from hypnea.positions import read_legend

MOST_CHANNELS = 1024
BLOCK = 256
# Label, transducer, unit, physical and digital minimum and maximum, filters, samples a record.
FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)
ANNOTATION_LABELS = ("edfannotations", "bdfannotations")
ANNOTATIONS = "holds annotations"
LARGEST_VALUE = 1e18  # Its square still fits in float32.


@dataclass(frozen=True)
class Placement:
    """Where a channel lies in each record, and the line from its digital values to physical."""

    offset_bytes: int
    samples: int
    gain: float
    offset: float


@dataclass(frozen=True)
class Header:
    """`stated_bytes` and `stated_records` are the header's own claims, and -1 if unreadable."""

    format: str
    sample_bytes: int
    size_bytes: int
    stated_bytes: int
    stated_records: int
    record_s: float
    start: datetime | None
    channels: tuple[Channel, ...]
    slots: tuple[Placement, ...]

    @cached_property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(slot.samples for slot in self.slots)

    @cached_property
    def annotation_slots(self) -> list[Placement]:
        pairs = zip(self.channels, self.slots, strict=True)
        return [slot for channel, slot in pairs if channel.fault == ANNOTATIONS and slot.samples]

    def explains(self, file_bytes: int, data_offset: int) -> bool:
        """Tell whether the stated records fill the file. Gzip knows a size only modulo 2**32."""
        return (data_offset + self.stated_records * self.record_bytes - file_bytes) % 2**32 == 0


def is_edf(head: bytes) -> bool:
    """Whether the header is laid out as EDF's. `read_header` refuses other versions by name."""
    if head[1:8] == b"BIOSEMI" or (head[:8].strip(b" \0") == b"0" and len(head) >= 8):
        return True
    count = _count_channels(head)
    return count > 0 and _to_integer(head[184:192].decode("latin-1")) == BLOCK * (count + 1)


def read_header(content: Content) -> Header:
    raw = content.read(0, BLOCK * (MOST_CHANNELS + 2))
    version = raw[:8].strip(b" \0")
    if version.strip(b"0.") and raw[1:8] != b"BIOSEMI":
        is_prisma = version == b"1" and raw[192:236].rstrip().endswith(b"#s")
        kind = "a Löwenstein Prisma file (WMEDF)" if is_prisma else "of an unknown version, not 0"
        raise InputError(
            f"{content.name} has a header like EDF's, but is {kind}, so its samples may be stored "
            "in another way: export it as plain EDF.",
            code="format_not_supported",
        )
    if not raw[1 : BLOCK * (max(_count_channels(raw), 0) + 1)].isascii():
        # Some writers pad UTF-8 fields by characters, which shifts everything after them.
        try:
            header = _parse(raw, "utf-8", content.name)
            if header.explains(content.stated_size, header.size_bytes):
                return header
        except InputError:
            pass
    return _parse(raw, "latin-1", content.name)


def _count_channels(raw: bytes) -> int:
    return _to_integer(raw[252:256].decode("latin-1"))


def _parse(raw: bytes, encoding: str, name: str) -> Header:
    text = raw.decode(encoding, "surrogateescape")

    def field(start: int, width: int) -> str:
        if (plain := text[start : start + width]).isascii() and plain.isprintable():
            return " ".join(plain.split())
        stored = plain.encode(encoding, "surrogateescape")
        return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", decode_bytes(stored)).split())

    count = _to_integer(field(252, 4))
    if count > MOST_CHANNELS:
        raise InputError(
            f"{name} has {count} channels, over the limit of {MOST_CHANNELS}: export fewer.",
            code="over_limit",
        )
    if len(text) < BLOCK * (max(count, 0) + 1):
        raise InputError(
            f"{name} ends inside its header, after {len(raw)} bytes: copy it again.",
            code="file_damaged",
        )
    if count < 1:
        raise _damaged(name, "number of channels", field(252, 4))

    starts = accumulate(FIELD_WIDTHS, initial=0)
    columns = [
        [field(BLOCK + start * count + index * width, width) for index in range(count)]
        for start, width in zip(starts, FIELD_WIDTHS, strict=False)
    ]
    sample_bytes = 3 if raw[1:8] == b"BIOSEMI" else 2
    record_s = parse_number(field(244, 8))
    exact_s = Fraction(repr(record_s)) if record_s > 1e-9 else None
    channels, slots, offset_bytes = [], [], 0
    for index, (label, transducer, unit, *limits, filters, stated) in enumerate(
        zip(*columns, strict=True)
    ):
        samples = _to_integer(stated)
        if samples < 0:
            raise _damaged(name, f"number of samples in channel {index}", stated)
        gain, offset, fault = _calibrate(limits, sample_bytes)
        if fold(label) in ANNOTATION_LABELS:
            fault = ANNOTATIONS
        elif not samples:
            fault = "has no samples"
        # In decimal, so that 3 samples in 0.1 s are exactly 30 Hz.
        rate = samples * exact_s.denominator / exact_s.numerator if exact_s else 0.0
        highest = max(map(parse_number, limits[:2]))
        names = read_legend(f"{transducer}; {filters}")
        channels.append(
            Channel(
                index, label, rate, unit, transducer, abs(gain), fault, names=names, highest=highest
            )
        )
        slots.append(Placement(offset_bytes, samples, gain, offset))
        offset_bytes += samples * sample_bytes

    variant = re.match(r"[EB]DF(\+[CD])", field(192, 44).upper())
    return Header(
        format=("BDF" if sample_bytes == 3 else "EDF") + (variant[1] if variant else ""),
        sample_bytes=sample_bytes,
        size_bytes=len(text[: BLOCK * (count + 1)].encode(encoding, "surrogateescape")),
        stated_bytes=_to_integer(field(184, 8)),
        stated_records=_to_integer(field(236, 8)),
        record_s=record_s,
        start=_parse_start(field(168, 8), field(176, 8)),
        channels=tuple(channels),
        slots=tuple(slots),
    )


def _calibrate(limits: list[str], sample_bytes: int) -> tuple[float, float, str | None]:
    low, high, digital_low, digital_high = numbers = [parse_number(limit) for limit in limits]
    if any(map(math.isnan, numbers)):
        return 0.0, 0.0, "has a minimum or maximum that is not a number"
    if low == high or digital_low == digital_high:
        return 0.0, 0.0, "has a minimum equal to its maximum"
    gain = (high - low) / (digital_high - digital_low)
    offset = low - gain * digital_low
    if not abs(gain) * 256**sample_bytes + abs(offset) < LARGEST_VALUE:
        return 0.0, 0.0, "has an impossibly wide range"
    return gain, offset, None


def _parse_start(date: str, time: str) -> datetime | None:
    try:
        day, month, year = map(int, re.findall(r"\d+", date))
        hour, minute, second = map(int, re.findall(r"\d+", time))
        if year > 99 or second > 61:
            return None
        year += 1900 if year >= 85 else 2000
        return datetime(year, month, day, hour, minute) + timedelta(seconds=second)
    except ValueError:
        return None


def _to_integer(text: str) -> int:
    number = parse_number(text)
    return int(number) if number.is_integer() and 0 <= number < 1e9 else -1


def _damaged(name: str, what: str, value: str) -> InputError:
    # A shifted header could put a patient's name in any field, so show only what looks numeric.
    shown = "not a number" if re.search(r"[^\W\d]{2}", value) else quote(value)
    return InputError(
        f"{name} has a damaged header, whose {what} is {shown}: export it again.",
        code="file_damaged",
    )
