"""`hypnea inspect`: a file's channels, their roles, and which models would run."""

import argparse
import sys
from pathlib import Path

import numpy as np

from hypnea.cleaning import clean
from hypnea.cli.analyze import FILE_HELP, add_channel_option, add_rate_option
from hypnea.cli.analyze.side_by_side import align
from hypnea.errors import InputError
from hypnea.io.reader import Inventory, take_inventory
from hypnea.night import Night
from hypnea.recording import Signal
from hypnea.tasks import TASKS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help=FILE_HELP)
    add_channel_option(parser)
    add_rate_option(parser)


def run(args: argparse.Namespace) -> int:
    inventory = take_inventory(args.file, channels=dict(args.channel), rate=args.rate)
    recording = inventory.recording
    night = clean(recording) if recording.signals else None
    length = f", {recording.duration / 3600:.2f} h" if recording.signals else ""
    print(f"{args.file}: {inventory.format}{length}, {len(inventory.channels)} channels\n")
    _print_table(_describe_channels(inventory, night))
    if night is not None:
        if "position" in night.others:
            print()
            _print_table(_describe_codes(night.others["position"]))
        reasons = {name: task.missing(night) for name, task in TASKS.items()}
        verdicts = [(name, f"no: {why}" if why else "yes") for name, why in reasons.items()]
        print()
        _print_table([("Model", "Would run"), *verdicts])
    sys.stdout.flush()
    for warning in (*recording.warnings, *(night.warnings if night else ())):
        print(f"hypnea: warning: {warning}", file=sys.stderr)
    if inventory.problem:
        raise InputError(inventory.problem, code="no_usable_signal")
    return 0


def _describe_channels(inventory: Inventory, night: Night | None) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("#", "Label", "Hz", "Unit", "Usable", "Role")]
    for channel in inventory.channels:
        role = inventory.roles.get(channel.index)
        usable = ""
        if role and night:
            usable = f"{1 - night.artefacts[role].mean():.0%}"
            label = inventory.recording.signals[role].label
            if label != channel.name:
                role += f", as {label}"
        verdict = role or f"none: {inventory.reasons[channel.index]}"
        rate = f"{channel.rate:.6g}"
        rows.append((str(channel.index), channel.label, rate, channel.unit, usable, verdict))
    return rows


def _describe_codes(position: Signal) -> list[tuple[str, ...]]:
    codes, seconds = np.unique(position.values[np.isfinite(position.values)], return_counts=True)
    names = dict(position.names)
    rows = (
        (f"{code:g}", f"{count / 3600:.2f}", names.get(code, "not named"))
        for code, count in zip(codes.tolist(), seconds.tolist(), strict=True)
    )
    return [("Position code", "Hours", "Name"), *rows]


def _print_table(rows: list[tuple[str, ...]]) -> None:
    print("\n".join(align(rows)))
