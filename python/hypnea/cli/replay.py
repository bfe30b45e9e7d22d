"""`hypnea stream --replay`: push a recording to a stream, and show what is found."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator

from hypnea.arrays import Floats
from hypnea.dsp.heartbeats import recover_times
from hypnea.io import read
from hypnea.recording import Recording
from hypnea.result import Result
from hypnea.streaming import Stream, Update, protocol

NO_MONITOR = "Live findings are provisional. This is no alarm and no patient monitor."
PIECE_S = 5
STATUS_EVERY_S = 900
LONGEST_SLEEP_S = 1e6  # A tiny speed would ask for more than `time.sleep` takes.


def replay(args: argparse.Namespace, open_stream: Callable[..., Stream]) -> Result:
    recording = read(args.replay, channels=dict(args.channel) or None)
    for warning in recording.warnings:
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    print(NO_MONITOR, file=sys.stderr)
    with _open_for(recording, open_stream, dict(args.position)) as stream:
        before = Update(events=(), lost=(), ahi=None, usable_hours=0.0, scored_s=0.0)
        for now_s, update in _push_pieces(stream, recording, args.speed or math.inf):
            if args.json:
                print(protocol.encode(protocol.describe_update(update)), flush=True)
            else:
                for line in _describe_changes(update, before):
                    print(f"{_format_time(now_s)}  {line}", flush=True)
            before = update
        return stream.finish()


def _open_for(
    recording: Recording, open_stream: Callable[..., Stream], positions: dict[float, str]
) -> Stream:
    signals = recording.signals
    if not positions and "position" in signals:
        positions = dict(signals["position"].names)
    # Beats are pushed in seconds. The others' units matter only where the numbers can mislead.
    units = None
    if "co2" in signals and signals["co2"].unit:
        units = {"co2": signals["co2"].unit}
    rates = {role: signal.rate for role, signal in signals.items()}
    return open_stream(rates, start_time=recording.start_time, positions=positions, units=units)


def _push_pieces(
    stream: Stream, recording: Recording, speed: float
) -> Iterator[tuple[float, Update]]:
    started = time.monotonic()
    resumed_s = None
    for start_s, stop_s, pieces in _cut_pieces(recording, stream.received):
        if resumed_s is None:
            resumed_s = start_s
        wait_s = started + (stop_s - resumed_s) / speed - time.monotonic()
        time.sleep(min(max(wait_s, 0), LONGEST_SLEEP_S))
        yield stop_s, stream.push(at_s=None, after_gap=True, **pieces)  # A file's gaps are real.


def _cut_pieces(
    recording: Recording, sent: dict[str, int]
) -> Iterator[tuple[float, float, dict[str, Floats]]]:
    """Yield the start, the stop and the samples of each piece that has not been sent."""
    samples = {role: signal.values for role, signal in recording.signals.items()}
    if intervals := recording.signals.get("beats"):
        samples["beats"] = recover_times(intervals.values, intervals.rate)

    def count_until(role: str, time_s: float) -> int:
        if role != "beats":
            return math.ceil(time_s * recording.signals[role].rate)
        if time_s == recording.duration:
            return len(samples[role])
        return int(samples[role].searchsorted(time_s))

    for start_s in range(0, math.ceil(recording.duration), PIECE_S):
        stop_s = min(start_s + PIECE_S, recording.duration)
        pieces = {role: samples[role][sent[role] : count_until(role, stop_s)] for role in samples}
        if any(len(piece) for piece in pieces.values()):
            sent = {role: sent[role] + len(piece) for role, piece in pieces.items()}
            yield start_s, stop_s, pieces


def _describe_changes(update: Update, before: Update) -> Iterator[str]:
    yield from (f"warning: {text}" for text in update.warnings if text not in before.warnings)
    yield from (f"{role} is unusable" for role in update.lost if role not in before.lost)
    yield from (f"{role} is back" for role in before.lost if role not in update.lost)
    for event in update.events:
        kind = event.kind.replace("_", " ")
        yield f"{kind} at {_format_time(event.onset)}, {event.duration:.0f} s"
    if update.scored_s // STATUS_EVERY_S > before.scored_s // STATUS_EVERY_S:
        index = "no AHI yet" if update.ahi is None else f"AHI {update.ahi:.1f}"
        yield f"-- so far: {index}, {update.usable_hours:.1f} h usable"


def _format_time(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
