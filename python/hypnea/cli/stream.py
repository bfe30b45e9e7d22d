"""`hypnea stream`: score samples as they arrive in JSON lines, or replay a file in that way."""

import argparse
import io
import os
import signal
import sys
import threading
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
from hypnea.cli.replay import NO_MONITOR, replay
from hypnea.errors import HypneaError, InputError, is_closed_pipe
from hypnea.report import WRITERS
from hypnea.result import Result
from hypnea.streaming import Stream, protocol

SKIPPED_AT_ONCE_BYTES = 1 << 16
SIGNAL_EXIT_BASE = 128  # As in a shell, a signal's number is added to it.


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
        if not args.replay:
            return _serve(args, open_stream)
        result = replay(args, open_stream)
        _deliver(result, args.output, _encode_result(result) if args.json else f"\n{result}")
        return 0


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
    conversation = protocol.Conversation(open_stream)
    with _Signals() as signals:
        try:
            return _converse(conversation, args, signals)
        finally:
            if conversation.stream is not None:
                conversation.stream.close()


def _converse(
    conversation: protocol.Conversation, args: argparse.Namespace, signals: "_Signals"
) -> int:
    try:
        _answer_requests(conversation, signals)
    except BaseException:  # A signal, a host that has gone, or a fault: the night comes first.
        if conversation.stream is not None and any(conversation.stream.received.values()):
            _rescue_night(conversation.stream, args)
        raise
    if conversation.stream is None:
        _say('error: The input ended with no night started: send a "start" line first.')
        return 1
    result = conversation.result
    if result is None:
        result = _finish_unless_journalled(conversation.stream, args.journal)
    if result is not None:
        _deliver(result, args.output, _encode_result(result))
    return 0


def _answer_requests(conversation: protocol.Conversation, signals: "_Signals") -> None:
    """Go on until the input ends or the night is finished. The result is saved before its reply."""
    lines = _read_lines(sys.stdin.buffer)
    while True:
        with signals.let_through():
            line = next(lines, None)
        if line is None:
            return
        reply = conversation.answer(line)
        if conversation.result is not None:
            return
        text = protocol.encode(reply)
        with signals.let_through():
            print(text, flush=True)


def _finish_unless_journalled(stream: Stream, journal: Path | None) -> Result | None:
    """A whole journal lets the host carry on. Any other night is finished now, or it is lost."""
    stream.close()  # Its last sync may be what fails.
    if stream.journalled:
        state = "finished" if stream.finished else "unfinished"
        _say(f"the night is {state}, and kept in {journal}")
        return None
    result = stream.finish()
    if journal:
        _say(f"warning: {journal} holds only part of the night, so it was finished now.")
    return result


def _rescue_night(stream: Stream, args: argparse.Namespace) -> None:
    """The host may no longer be reading, so the result is printed only if it cannot be saved."""
    result = _finish_unless_journalled(stream, args.journal)
    if result is None:
        return
    if args.output is None:
        _print_if_read(_encode_result(result))
        return
    try:
        result.save(args.output)
    except InputError:
        _print_if_read(_encode_result(result))
        raise
    _say(f"the night was cut short, and its result is in {args.output}")


def _encode_result(result: Result) -> str:
    return protocol.encode(protocol.describe_result(result))


def _print_if_read(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        if not is_closed_pipe(error):
            raise


def _say(message: str) -> None:
    with suppress(OSError):  # A host that has gone may have taken stderr with it.
        print(f"hypnea: {message}", file=sys.stderr)


class _Signals:
    """Lets a request to stop end the command only between requests, never halfway through one."""

    def __enter__(self) -> "_Signals":
        self._pending: int | None = None
        self._is_waiting = False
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
            self._stop_if_asked()
            yield
        finally:
            self._is_waiting = False

    def _note(self, number: int, *_: object) -> None:
        if self._pending is None:
            self._pending = number
        self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        if self._pending is None or not self._is_waiting:
            return
        self._is_waiting = False
        if self._pending == signal.SIGINT:
            raise KeyboardInterrupt
        raise SystemExit(SIGNAL_EXIT_BASE + self._pending)


def _read_lines(source: BinaryIO) -> Iterator[bytes]:
    """Yield the lines that are not blank. Of one that is too long, only enough to show it."""
    while line := source.readline(protocol.LONGEST_LINE_BYTES + 1):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = source.readline(SKIPPED_AT_ONCE_BYTES)
        if not line.isspace():
            yield line


def _deliver(result: Result, output: Path | None, text: str) -> None:
    """A host that reads the result finds the file whole, and gets it even if the file fails."""
    try:
        if output is not None:
            result.save(output)
    finally:
        print(text, flush=True)
