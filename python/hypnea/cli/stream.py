"""`hypnea stream`: score samples as they arrive in JSON lines, or replay a file in that way."""

import argparse
import io
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from hypnea.analyzer import Analyzer
from hypnea.cli.analyze import (
    add_channel_option,
    add_condition_options,
    add_position_option,
    read_conditions,
)
from hypnea.cli.outputs import refuse_to_replace_inputs
from hypnea.dsp.heartbeats import recover_times
from hypnea.errors import HypneaError, InputError, is_closed_pipe
from hypnea.io import read
from hypnea.recording import Recording
from hypnea.report import WRITERS
from hypnea.result import Result
from hypnea.streaming import Stream, Update, protocol

NO_MONITOR = "Live findings are provisional. This is no alarm and no patient monitor."
PIECE_S = 5
STATUS_EVERY_S = 900


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"The JSON lines are described in docs/reference/streaming.md. {NO_MONITOR}"
    add = parser.add_argument
    add("--journal", type=Path, metavar="FILE", help="keep the samples here, and resume from them")
    add("--night-id", metavar="TEXT", help="resume the journal only if it is this night's")
    add("-o", "--output", type=Path, metavar="FILE", help=f"the result ({' '.join(WRITERS)})")
    add("--age", "--age-years", type=float, metavar="YEARS", help="if not given, a child")
    add("--no-explain", action="store_true", help="skip the result's heatmaps")
    add("--shap", action="store_true", help="add DeepSHAP for the ECG model")
    add("--backend", choices=("auto", "cpu", "cuda", "tensorrt"), default="auto")
    add("--precision", choices=("fp32", "fp16"), default="fp32", help="fp16 needs TensorRT")
    add("--threads", type=int, metavar="N", help="CPU threads for the final result")
    add("--models", type=Path, metavar="DIR", help="bundles that replace the shipped ones")
    add("--replay", type=Path, metavar="FILE", help="push this recording, and show what is found")
    add("--speed", type=float, metavar="TIMES", help="with --replay: 1 is real time (default: top)")
    add("--json", action="store_true", help="with --replay: print the replies as JSON lines")
    add_channel_option(parser)
    add_position_option(parser)
    add_condition_options(parser)


def run(args: argparse.Namespace) -> int:
    try:
        return _run(args)
    except HypneaError as error:
        if args.json or not args.replay:  # A program is reading, and it needs the code.
            with suppress(OSError):
                print(protocol.encode(protocol.describe_failure(error)), flush=True)
        raise


def _run(args: argparse.Namespace) -> int:
    _check_usage(args)
    settings = {name: getattr(args, name) for name in ("backend", "threads", "models", "precision")}
    with Analyzer(**settings) as analyzer:
        open_stream = partial(
            analyzer.stream,
            age_years=args.age,
            explain=not args.no_explain,
            shap=args.shap,
            journal=args.journal,
            night_id=args.night_id,
            positions=dict(args.position),
            conditions=read_conditions(args),
        )
        return _replay(args, open_stream) if args.replay else _serve(args, open_stream)


def _check_usage(args: argparse.Namespace) -> None:
    """Find now what would otherwise fail in the morning."""
    if not args.replay and (args.speed is not None or args.channel):
        raise argparse.ArgumentError(None, "--speed and --channel need --replay")
    if args.speed is not None and not args.speed > 0:
        raise argparse.ArgumentError(None, f"--speed must be above 0, not {args.speed}")
    if args.output is None:
        return
    if args.output.suffix.lower() not in WRITERS:
        raise argparse.ArgumentError(
            None, f"--output {args.output} has no known suffix: use {', '.join(WRITERS)}"
        )
    if args.journal and args.journal.resolve() == args.output.resolve():
        raise argparse.ArgumentError(None, "--output and --journal name the same file")
    if args.output.is_dir() or not os.access(args.output.resolve().parent, os.W_OK):
        raise InputError(
            f"{args.output} cannot be written: name a file in a writable folder.",
            code="cannot_write",
        )
    refuse_to_replace_inputs([args.output], [args.replay] if args.replay else [])


def _serve(args: argparse.Namespace, open_stream: Callable[..., Stream]) -> int:
    if sys.stdin.isatty():
        print("hypnea: waiting for JSON lines; --replay FILE shows a night.", file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(newline="\n")  # Windows would end each line with two characters.
    talk = protocol.Conversation(open_stream)
    with _Signals() as signals:
        try:
            return _converse(talk, args, signals)
        finally:
            if talk.stream is not None:
                talk.stream.close()


def _converse(talk: protocol.Conversation, args: argparse.Namespace, signals: "_Signals") -> int:
    lines = _read_lines(sys.stdin.buffer)
    try:
        while True:
            with signals.let_through():
                if (line := next(lines, None)) is None:
                    break
            reply = protocol.encode(talk.answer(line))
            if talk.result is not None:
                break
            with signals.let_through():
                print(reply, flush=True)
    except BaseException:  # A signal, a host that has gone, or a fault: the night comes first.
        if talk.stream is not None and any(talk.stream.received.values()):
            try:
                _leave_night(talk.stream, args, is_heard=args.output is None)
            except OSError as error:
                if not is_closed_pipe(error):
                    raise
        raise
    if talk.result is not None:
        return _deliver(talk.result, args.output, reply)
    if talk.stream is None:
        _say('error: The input ended with no night started: send a "start" line first.')
        return 1
    _leave_night(talk.stream, args, is_heard=True)
    return 0


def _leave_night(stream: Stream, args: argparse.Namespace, *, is_heard: bool) -> None:
    """A whole journal lets the host carry on. Any other night is finished now, or it is lost."""
    stream.close()  # Its last sync may be what fails.
    if stream.journalled:
        state = "finished" if stream.finished else "unfinished"
        _say(f"the night is {state}, and kept in {args.journal}")
        return
    result = stream.finish()
    if args.journal:
        _say(f"warning: {args.journal} holds only part of the night, so it was finished now.")
    if is_heard:
        _deliver(result, args.output, protocol.encode(protocol.describe_result(result)))
    else:
        try:
            result.save(args.output)
        except InputError:
            print(protocol.encode(protocol.describe_result(result)), flush=True)
            raise
        _say(f"the night was cut short, and its result is in {args.output}")


def _say(message: str) -> None:
    with suppress(OSError):  # A host that has gone may have taken stderr with it.
        print(f"hypnea: {message}", file=sys.stderr)


class _Signals:
    """Lets a request to stop end the command only between requests, never halfway through one."""

    def __enter__(self) -> "_Signals":
        self._pending, self._is_waiting = 0, False
        names = ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK")
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        is_main = threading.current_thread() is threading.main_thread()
        self._before = {
            number: signal.signal(number, self._note)
            for number in numbers
            if is_main and signal.getsignal(number) is not signal.SIG_IGN
        }
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    @contextmanager
    def let_through(self) -> Iterator[None]:
        self._is_waiting = True
        try:
            self._note(self._pending)
            yield
        finally:
            self._is_waiting = False

    def _note(self, number: int, *_: object) -> None:
        self._pending = self._pending or number
        if self._pending and self._is_waiting:
            self._is_waiting = False
            is_ctrl_c = self._pending == signal.SIGINT
            raise KeyboardInterrupt if is_ctrl_c else SystemExit(128 + self._pending)


def _read_lines(source: BinaryIO) -> Iterator[bytes]:
    """Yield the lines that are not blank. Of one that is too long, only enough to show it."""
    while line := source.readline(protocol.LONGEST_LINE_BYTES + 1):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = source.readline(1 << 16)
        if not line.isspace():
            yield line


def _deliver(result: Result, output: Path | None, text: str) -> int:
    """A host that reads the result finds the file whole, and gets it even if the file fails."""
    try:
        if output is not None:
            result.save(output)
    finally:
        print(text, flush=True)
    return 0


def _replay(args: argparse.Namespace, open_stream: Callable[..., Stream]) -> int:
    recording = read(args.replay, channels=dict(args.channel) or None)
    for warning in recording.warnings:
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    print(NO_MONITOR, file=sys.stderr)
    rates = {role: one.rate for role, one in recording.signals.items()}
    in_file = recording.signals["position"].names if "position" in rates else ()
    named = dict(args.position or in_file)
    # Beats are pushed in seconds. The others' units matter only where the numbers can mislead.
    units = {"co2": co2.unit} if (co2 := recording.signals.get("co2")) and co2.unit else None
    with open_stream(
        rates, start_time=recording.start_time, positions=named, units=units
    ) as stream:
        before = Update((), (), None, 0.0, 0.0)
        for now_s, update in _push_pieces(stream, recording, args.speed or math.inf):
            if args.json:
                print(protocol.encode(protocol.describe_update(update)), flush=True)
            for line in () if args.json else _tell(update, before):
                print(f"{_clock(now_s)}  {line}", flush=True)
            before = update
        result = stream.finish()
    text = protocol.encode(protocol.describe_result(result)) if args.json else f"\n{result}"
    return _deliver(result, args.output, text)


def _push_pieces(
    stream: Stream, recording: Recording, speed: float
) -> Iterator[tuple[float, Update]]:
    sent, started = stream.received, time.monotonic()
    samples = {role: one.values for role, one in recording.signals.items()}
    if held := recording.signals.get("beats"):
        samples["beats"] = recover_times(held.values, held.rate)

    def count_by(role: str, time_s: float) -> int:
        if role == "beats":
            is_end = time_s == recording.duration
            return len(samples[role]) if is_end else int(samples[role].searchsorted(time_s))
        return math.ceil(time_s * recording.signals[role].rate)

    resumed_s = None
    for piece in range(math.ceil(recording.duration / PIECE_S)):
        now_s = min((piece + 1) * PIECE_S, recording.duration)
        pieces = {role: own[sent[role] : count_by(role, now_s)] for role, own in samples.items()}
        if any(map(len, pieces.values())):
            resumed_s = piece * PIECE_S if resumed_s is None else resumed_s
            time.sleep(min(max(started + (now_s - resumed_s) / speed - time.monotonic(), 0), 1e6))
            sent = {role: sent[role] + len(values) for role, values in pieces.items()}
            yield now_s, stream.push(at_s=None, after_gap=True, **pieces)


def _tell(update: Update, before: Update) -> Iterator[str]:
    yield from (f"warning: {text}" for text in update.warnings if text not in before.warnings)
    yield from (f"{role} is unusable" for role in update.lost if role not in before.lost)
    yield from (f"{role} is back" for role in before.lost if role not in update.lost)
    for event in update.events:
        yield f"{event.kind.replace('_', ' ')} at {_clock(event.onset)}, {event.duration:.0f} s"
    if update.scored_s // STATUS_EVERY_S > before.scored_s // STATUS_EVERY_S:
        index = "no AHI yet" if update.ahi is None else f"AHI {update.ahi:.1f}"
        yield f"-- so far: {index}, {update.usable_hours:.1f} h usable"


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
