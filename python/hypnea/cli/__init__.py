"""The `hypnea` command.

A command is a module of this package with `add_arguments(parser)` and `run(args) -> int`. It is
imported only when chosen, so that no command pays for another's libraries. It raises HypneaError
for bad input, and argparse.ArgumentError for options that do not go together.
"""

import argparse
import gc
import importlib
import io
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from types import ModuleType

from hypnea import __version__
from hypnea.errors import HypneaError, describe_error, is_closed_pipe

COMMANDS = {
    "analyze": "Score recordings, or folders of them.",
    "revise": "Apply a reviewer's corrections to a saved result.",
    "compare": "Put saved results of one child side by side, on one page.",
    "stream": "Score samples as they arrive, over standard input and output.",
    "demo": "Simulate a child's night, score it and write a report.",
    "inspect": "Show a file's channels, their roles, and which models would run.",
    "doctor": "Check the installation and each inference backend.",
    "simulate": "Write a cohort of simulated nights with their scoring.",
    "calibrate": "Fit the bias and the intervals to your laboratory's nights.",
    "train": "Train or fine-tune a model on a scored cohort.",
    "evaluate": "Measure accuracy on a scored cohort.",
    "export": "Make a model bundle from an ONNX file.",
}
EXTRA_OF_PACKAGE = {
    "matplotlib": "report",
    "onnx": "train",
    "tomli": "train",
    "torch": "train",
    "wfdb": "wfdb",
}
# A shell reports death by a signal as 128 plus its number.
FAILED, INTERRUPTED, PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Wrong usage exits with 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file name may hold characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(
            sys.argv[1:] if argv is None else list(argv), is_own_process=argv is None
        )
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("hypnea: interrupted", file=sys.stderr)
        return INTERRUPTED
    except ModuleNotFoundError as error:
        return _fail(_explain_missing(error))
    except MemoryError:
        return _fail("The machine ran out of memory: close other programs or use fewer jobs.")
    except HypneaError as error:
        return _fail(str(error))
    except OSError as error:
        _drop_unwritable_output()
        if is_closed_pipe(error):
            return PIPE_CLOSED
        place = error.filename or "the output"
        return _fail(f"Cannot use {place} ({error.strerror or error}): check its path and disk.")
    return status


def _dispatch(argv: list[str], *, is_own_process: bool) -> int:
    parser = argparse.ArgumentParser(
        prog="hypnea",
        description="Score sleep apnea in children's overnight recordings.",
        epilog="Start with `hypnea demo`. Not a certified medical device.",
    )
    parser.add_argument("--version", action="version", version=f"hypnea {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose, description=purpose)
    if not argv:
        parser.print_help(sys.stderr)
        parser.exit(2)
    name = parser.parse_args(argv[:1]).command
    with _without_collecting() if is_own_process else nullcontext():
        command = _load_command(name)
    options = commands.choices[name]
    command.add_arguments(options)
    args = options.parse_intermixed_args(argv[1:])
    try:
        return command.run(args)
    except HypneaError as error:
        if getattr(args, "json", False) and name != "stream":  # That has a protocol of its own.
            print(json.dumps(describe_error(error)))
        raise
    except argparse.ArgumentError as error:
        options.error(str(error))


@contextmanager
def _without_collecting() -> Iterator[None]:
    """What is imported lives to the end, so the garbage collector need never walk through it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _load_command(name: str) -> ModuleType:
    """Ctrl-C waits for the import: inside a compiled library's, it would become another error."""
    module = f"{__name__}.{name}"
    is_pressed = False
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return importlib.import_module(module)

    def defer(*_: object) -> None:
        nonlocal is_pressed
        is_pressed = True
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # A second press does not wait.

    signal.signal(signal.SIGINT, defer)
    try:
        return importlib.import_module(module)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if is_pressed:
            raise KeyboardInterrupt


def _explain_missing(error: ModuleNotFoundError) -> str:
    package = (error.name or "").partition(".")[0]
    if extra := EXTRA_OF_PACKAGE.get(package):
        return (
            f"This command needs {package}, which is not installed: "
            f"install the `{extra}` extra, as in pip install 'hypnea[{extra}]'."
        )
    if package in ("scipy", "pyedflib"):  # The lean install leaves them out.
        return f"This needs {package}, which is not installed: pip install {package}."
    return f"The module {error.name} is missing: install hypnea again."


def _fail(message: str) -> int:
    print(f"hypnea: error: {message}", file=sys.stderr)
    return FAILED


def _drop_unwritable_output() -> None:
    """Python flushes stdout as it exits, and would report the same failure a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
