"""Viatom and Wellue, O2Ring S, POD-2 and Contec files. No text is taken from their headers.

Viatom's version 3 was checked against a real file and its CSV, and Contec against three. Doubled
Viatom files, versions 5 and 6 and the POD-2 follow the reader of OSCAR, an open-source viewer. The
O2Ring S and the CMS50I's wider samples follow descriptions.
"""

import re
import struct
from collections.abc import Callable
from datetime import datetime, time, timedelta

import numpy as np

from hypnea.errors import InputError
from hypnea.io.channels.candidates import Channel
from hypnea.io.content import CUT_SHORT, Content
from hypnea.io.signal_file import START_IS_UTC, DecodedFile, NoSignals
from hypnea.io.times import UNIX_EPOCH
from hypnea.messages import Message
from hypnea.recording import check_duration

LARGEST_BYTES = 16 << 20
HEAD_BYTES = (1 << 16) + 256  # Contec's header can lie anywhere in the first 64 kB.
VIATOM_HEADER = struct.Struct("<HH5BII")
VIATOM_HEADER_BYTES = 40
VIATOM_SAMPLE = np.dtype([("spo2", "u1"), ("pulse", "<u2"), ("motion", "u1"), ("alarms", "u1")])
VIATOM_6_SAMPLE = np.dtype([("spo2", "u1"), ("pulse", "u1"), ("motion", "u1")])
VIATOM_STEPS_S = (1, 2, 4)
VIATOM_LOWEST_SPO2 = 61
POD_BYTES = 6
POD_NAME = re.compile(r"(?<!\d)(\d{13})(\.\w+)*$")
# More readings than this share, beyond those that a header counts, show that it was misread.
MOST_LEFT_OVER = 0.05
RING_HEADER_BYTES, RING_TRAILER_BYTES = 10, 48
RING_TRAILER = struct.Struct("<I4sIIBB")
RING_MARK = b"\x48\x12\x5a\xda"
CONTEC_CLOCK, CONTEC_CLOCK_OFFSET = struct.Struct("<7I"), 200

Decoder = Callable[[Content, bytes], DecodedFile]


def find_decoder(head: bytes) -> Decoder | None:
    """Recognise a device's file by its first HEAD_BYTES."""
    if len(head) >= VIATOM_HEADER.size:
        version, year, month, day, hour, minute, second, *_ = VIATOM_HEADER.unpack_from(head)
        is_clock = year < 2200 and month <= 12 and day <= 31 and hour < 24 and minute < 60
        if version in (3, 5, 6) and is_clock and year >= 1970 and second < 62:
            return _decode_viatom
    if _read_contec_clock(head):
        return _decode_contec
    if head.startswith(b"\x01\x03"):
        return _decode_ring
    return _decode_pod if _is_pod(head) else None


def open_device_file(content: Content, decode: Decoder) -> DecodedFile:
    if content.measure(LARGEST_BYTES) > LARGEST_BYTES:
        raise InputError(
            f"{content.name} begins like an oximeter's own file, but is over their limit of "
            f"{LARGEST_BYTES >> 20} MB: export it as CSV or EDF.",
            code="over_limit",
        )
    return decode(content, content.read(0, LARGEST_BYTES))


def _decode_viatom(content: Content, stored: bytes) -> DecodedFile:
    version, *clock, stated_bytes, stated_s = VIATOM_HEADER.unpack_from(stored)
    kind, body = VIATOM_6_SAMPLE if version == 6 else VIATOM_SAMPLE, stored[VIATOM_HEADER_BYTES:]
    samples = np.frombuffer(body, kind, len(body) // kind.itemsize)
    held, stated = len(samples), (stated_bytes - VIATOM_HEADER_BYTES) // kind.itemsize
    _check_count(content, held)
    # The header's own count comes first: a file that was cut in half would fit a longer step.
    fit = next(((n, step_s) for n in (stated, held) if (step_s := _fit_step(n, stated_s))), None)
    if fit is None:
        raise InputError(
            f"{content.name} is a Viatom or Wellue file whose {held} samples do not fit the "
            f"{stated_s} s that its header states: fetch it again, or export it as CSV.",
            code="file_damaged",
        )
    count, step_s = fit
    if step_s == 4 and abs(held - 2 * count) <= 1:  # Older rings count each pair of samples once.
        count, step_s = held, 2
    is_paired = held > 60 and np.array_equal(samples[:-1:2], samples[1::2])
    if is_paired and (step_s == 2 or (step_s == 4 and version == 3 and held != count)):
        samples, count, step_s = samples[::2], -(-count * step_s // 4), 4
    samples = samples[: _settle_count(content, count, samples["spo2"])]
    spo2, pulse = samples["spo2"], samples["pulse"]
    is_off_scale = (spo2[1:] == 255) & (pulse[1:] < 255) & (spo2[:-1] < VIATOM_LOWEST_SPO2 + 10)
    if times := int(is_off_scale.sum()):
        content.warnings.append(
            Message(
                "spo2_off_scale",
                f"SpO2 fell below {VIATOM_LOWEST_SPO2}%, the lowest that this oximeter records, "
                f"so the true nadir is lower than the one given. Such falls: {times}.",
                lowest=VIATOM_LOWEST_SPO2,
                times=times,
            )
        )
    return _build(content, "Viatom", spo2, pulse, step_s, _to_moment(*clock))


def _fit_step(count: int, stated_s: int) -> int | None:
    """Only 16 bits of the duration are certain, and they turn over after 18 h."""
    misses = {s: abs((count * s - stated_s + 2**15) % 2**16 - 2**15) / s for s in VIATOM_STEPS_S}
    fits = [step_s for step_s, miss in misses.items() if stated_s and miss <= min(count / 5, 60)]
    return min(fits, key=lambda step_s: abs(count * step_s - stated_s), default=None)


def _decode_ring(content: Content, stored: bytes) -> DecodedFile:
    end = stored.rfind(RING_MARK, max(RING_HEADER_BYTES + 4, len(stored) - RING_TRAILER_BYTES)) - 4
    if end < 0 or end + RING_TRAILER.size > len(stored):
        body = stored[RING_HEADER_BYTES : end if end > 0 else None]
        _check_count(content, len(body) // 3)
        samples = _split_samples(body, (3, 2))
        if np.mean((samples[:, 0] > 100) & (samples[:, 0] < 255)) > 0.02:
            raise InputError(
                f"{content.name} begins like an O2Ring S file, but holds no SpO2 where one does: "
                "export the night as CSV or EDF.",
                code="format_not_supported",
            )
        content.warnings.append(
            Message(
                "file_lacks_ending",
                "The file lacks its ending, so its start is unknown and one sample a second is "
                "assumed: fetch it from the ring again.",
            )
        )
        return _build(content, "O2Ring S", samples[:, 0], samples[:, 1], 1, None)
    checksum, _, unix_s, count, step_s, has_flags = RING_TRAILER.unpack_from(stored, end)
    if not step_s:
        raise InputError(
            f"{content.name} is an O2Ring S file with a step of 0 s: fetch it again.",
            code="file_damaged",
        )
    if np.frombuffer(stored, np.uint8, end).sum(dtype=np.uint64) != checksum:
        content.warnings.append(
            Message(
                "file_checksum_wrong",
                "The file's checksum is wrong, so it may be damaged: fetch it again.",
            )
        )
    samples = _split_samples(stored[RING_HEADER_BYTES:end], (3 if has_flags else 2,))
    samples = samples[: _settle_count(content, count, samples[:, 0])]
    start = UNIX_EPOCH + timedelta(seconds=unix_s) if unix_s else None
    return _build(content, "O2Ring S", samples[:, 0], samples[:, 1], step_s, start)


def _is_pod(head: bytes) -> bool:
    """It has no header. At any other width, SpO2 would also turn up in a later column."""
    rows = _split_samples(head, (POD_BYTES,)).astype(int)
    worn = rows[rows[:, 0] > 0]
    is_sound = _are_readings(worn[:, 0]) & (worn[:, 1] > 0)
    is_sound &= np.abs(np.diff(worn[:, 0], prepend=0)) <= 5
    from_spo2 = worn[:, 2:5] - worn[:, :1]
    repeats = (np.abs(from_spo2) <= 2).sum(axis=0)
    is_text = ((worn >= 9) & (worn < 127)).all()
    return len(worn) >= 60 and is_sound.mean() > 0.9 > repeats.max() / len(worn) * 2 and not is_text


def _decode_pod(content: Content, stored: bytes) -> DecodedFile:
    samples, start = _split_samples(stored, (POD_BYTES,)), None
    if len(stored) % POD_BYTES:
        content.warnings.append(CUT_SHORT)
    if named := POD_NAME.search(content.name):
        start = UNIX_EPOCH + timedelta(milliseconds=int(named[1]))
        content.warnings.append(START_IS_UTC)
    return _build(content, "POD-2", samples[:, 0], samples[:, 1], 1, start)


def _read_contec_clock(stored: bytes) -> tuple[int, ...] | None:
    """Return the six numbers of the start, the number of samples, and where those begin."""
    at = int.from_bytes(stored[:2], "little") + CONTEC_CLOCK_OFFSET
    if at == CONTEC_CLOCK_OFFSET or len(stored) < at + CONTEC_CLOCK.size:
        return None
    numbers = CONTEC_CLOCK.unpack_from(stored, at)
    limits = (2200, 12, 31, 24, 60, 61, LARGEST_BYTES)
    is_sound = any(numbers) and all(n <= most for n, most in zip(numbers, limits, strict=True))
    return (*numbers, at + CONTEC_CLOCK.size) if is_sound else None


def _decode_contec(content: Content, stored: bytes) -> DecodedFile:
    *clock, count, at = _read_contec_clock(stored) or ()
    body = stored[at:]
    _check_count(content, min(count, len(body) // 2))
    # The CMS50I puts two more bytes before each pair.
    widths = (4,) if len(body) == 4 * count else (2,) if len(body) < 4 else (2, 4)
    width = _split_samples(body[: 4 * count], widths, spo2_at=-2).shape[1]
    samples = _split_samples(body, (width,))
    samples = samples[: _settle_count(content, count, samples[:, -2])]
    file = _build(content, "Contec", samples[:, -2], samples[:, -1], 1, _to_moment(*clock))
    if file.start is None and any(clock[3:]) and (moment := _to_moment(2000, 1, 1, *clock[3:])):
        file.time_of_day = time(moment.hour, moment.minute, moment.second)
    return file


def _split_samples(body: bytes, widths: tuple[int, ...], spo2_at: int = 0) -> np.ndarray:
    """Return a row of bytes for each sample. At the wrong width, SpO2 jumps from row to row."""
    tables = [np.frombuffer(body, np.uint8, len(body) // w * w).reshape(-1, w) for w in widths]
    if len(tables) == 1:
        return tables[0]
    jumps = [np.abs(np.diff(table[:, spo2_at].astype(int))) > 5 for table in tables]
    return tables[1] if jumps[0].sum() > 2 * jumps[1].sum() + len(jumps[0]) / 5 else tables[0]


def _check_count(content: Content, count: int) -> None:
    if count < 1:
        raise NoSignals(f"{content.name} has a header but no samples: fetch it again.")


def _are_readings(spo2: np.ndarray) -> np.ndarray:
    return (spo2 >= VIATOM_LOWEST_SPO2) & (spo2 <= 100)


def _settle_count(content: Content, stated: int, spo2: np.ndarray) -> int:
    """Return how many samples to keep. Padding may follow them, but no part of the night."""
    _check_count(content, min(stated, held := len(spo2)))
    rest = _are_readings(spo2[stated:])
    if rest.sum() > max(MOST_LEFT_OVER * stated, len(rest) / 4):
        raise InputError(
            f"{content.name} holds {held} samples where its header counts {stated}, so their "
            "times are not certain: fetch it again, or export it as CSV.",
            code="file_damaged",
        )
    if held < stated:
        content.warnings.append(CUT_SHORT)
    if held > stated:
        content.warnings.append(
            Message(
                "file_longer_than_stated",
                f"The header counts {stated} samples, and what follows is left out.",
                samples=stated,
            )
        )
    return min(stated, held)


def _to_moment(*clock: int) -> datetime | None:
    year, month, day, hour, minute, second = clock
    try:
        return datetime(year, month, day, hour, minute, second) if year >= 1970 else None
    except ValueError:
        return None


def _build(
    content: Content,
    maker: str,
    spo2: np.ndarray,
    pulse: np.ndarray,
    step_s: int,
    start: datetime | None,
) -> DecodedFile:
    check_duration(len(spo2) * step_s, content.name)
    channels = Channel(0, "SpO2", 1 / step_s, "%"), Channel(1, "Pulse", 1 / step_s, "bpm")
    return DecodedFile(content.name, maker, content.warnings, channels, (spo2, pulse), start)
