"""`hypnea export`: make a bundle from an ONNX file that was trained elsewhere."""

import argparse
import re
import sys
from pathlib import Path

from hypnea.cli.evaluate import add_index_option, add_night_options, choose_nights
from hypnea.cli.progress import ProgressBar
from hypnea.runtime import Bundle
from hypnea.runtime.tensorrt.offline import build_without_gpu
from hypnea.tasks import TASKS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", choices=list(TASKS), help="the model that it takes the place of")
    add("--onnx", type=Path, required=True, metavar="FILE", help="the trained model")
    add("--output", type=Path, required=True, metavar="MODELS", help="the folder for the bundle")
    add(
        "--recipe", help="shipped, published or a TOML file (default: the one that fits the inputs)"
    )
    add(
        "--layer",
        action="append",
        default=[],
        metavar="[NAME=]TENSOR",
        help="an activation to explain; repeat for several (default: found in the graph)",
    )
    add("--rows", metavar="SIGNALS", help="the signal in each row of a layer, as in airflow,spo2")
    add(
        "--evidence", metavar="TEXT", help="a sentence on the training data, shown with each result"
    )
    add("--data", type=Path, metavar="DIR", help="scored nights, not trained on, to calibrate on")
    add_night_options(parser, default_split="val")
    add_index_option(parser)


def run(args: argparse.Namespace) -> int:
    layers = _name_layers(args.layer)
    # onnx takes a second to import, and `--help` should not wait for it.
    from hypnea.bundling.importing import UNKNOWN_ORIGIN, import_model

    held_out = choose_nights(args, index=args.index) if args.data else []
    with ProgressBar("Checking and calibrating" if held_out else "Checking") as progress:
        bundle = import_model(
            args.model,
            args.onnx,
            args.output,
            recipe=args.recipe,
            layers=layers,
            rows=args.rows.split(",") if args.rows else (),
            evidence=(args.evidence or "").strip() or UNKNOWN_ORIGIN,
            index=args.index,
            held_out=held_out,
            progress=progress,
        )
    if not bundle.manifest.calibration:
        cause = f"{len(held_out)} nights gave too little" if held_out else "no --data was given"
        print(f"hypnea: warning: The bundle is not calibrated, because {cause}.", file=sys.stderr)
    finish(bundle)
    return 0


def finish(bundle: Bundle) -> None:
    """Describe a new bundle, and try it on NVIDIA's builder if that is installed."""
    print(bundle.read("card.md").decode())
    print(f"Wrote {bundle.folder}", flush=True)
    with ProgressBar("Building TensorRT engines") as progress:
        builder = build_without_gpu(bundle, progress)
    if builder:
        print(f"{builder} built every graph, and the model in FP16. No engine was run.")


def _name_layers(arguments: list[str]) -> dict[str, str]:
    layers = {}
    for index, argument in enumerate(arguments):
        named = re.fullmatch(r"([a-z][a-z0-9_]*)=(.+)", argument)
        name, tensor = named.groups() if named else (f"layer{index}", argument)
        if name in layers:
            raise argparse.ArgumentError(None, f"--layer names {name} twice")
        layers[name] = tensor
    return layers
