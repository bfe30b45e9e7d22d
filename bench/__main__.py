import argparse
import os
import platform
import re
import sys
import tempfile
import textwrap
from contextlib import suppress
from importlib import metadata
from pathlib import Path

# ONNX Runtime reads this when it is imported, here and in each measured process.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

from bench import kernels, pipeline, published, roofline, scorers, stages
from bench.harness import Setup
from hypnea import dsp

SECTIONS = {
    "analyze": pipeline.compare_analysis,
    "explain": pipeline.compare_options,
    "cold": pipeline.compare_cold_start,
    "long": pipeline.compare_lengths,
    "stages": stages.split_time,
    "psgscoring": scorers.compare_scorers,
    "read": kernels.compare_reading,
    "filters": kernels.compare_filters,
    "beats": kernels.compare_beat_detectors,
    "roofline": roofline.rate_kernels,
}
SLOW_SECTIONS = {"published": published.compare_architectures}  # Run only when named.
PACKAGES = "NumPy onnxruntime SciPy torch pyEDFlib edfio soxr SleepECG psgscoring"


def describe_machine(setup: Setup) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return textwrap.fill(
        f"Measured on {names[0] if names else platform.machine()} ({dsp.instruction_set()}), with "
        f"{setup.threads} of {os.cpu_count()} cores and the `{setup.backend}` backend. "
        f"{', '.join(versions)}.",
        120,
    )


def paste(page: Path | None, name: str, text: str) -> None:
    """Replace the paragraph that follows the comment `<!-- bench: NAME -->`."""
    if page:
        marked = re.compile(rf"(<!-- bench: {name} -->\n\n)(?:.+\n)+")
        page.write_text(marked.sub(lambda found: f"{found[1]}{text}\n", page.read_text()))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description="Prints Markdown tables.")
    known = SECTIONS | SLOW_SECTIONS
    listed = f"any of {', '.join(known)}; default: all but the last"
    parser.add_argument("sections", nargs="*", help=listed)
    parser.add_argument("--update", type=Path, metavar="PAGE", help="also put the tables in it")
    parser.add_argument("--threads", type=int, default=2, help="for hypnea and its rivals alike")
    parser.add_argument("--backend", choices=("cpu", "cuda", "tensorrt"), default="cpu")
    parser.add_argument("--models", type=Path, help="bundles that replace the shipped ones")
    args = parser.parse_args()
    if unknown := set(args.sections) - known.keys():
        parser.error(f"there is no section {unknown.pop()!r}")

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(args.threads)
    agreed = True
    with tempfile.TemporaryDirectory() as folder:
        setup = Setup(Path(folder), args.threads, args.backend, args.models)
        print(describe_machine(setup))
        paste(args.update, "machine", describe_machine(setup))
        for name in args.sections or SECTIONS:
            for table in known[name](setup):
                print(f"\n{table}", flush=True)
                paste(args.update, name, table.grid())
                agreed &= table.agreed
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
