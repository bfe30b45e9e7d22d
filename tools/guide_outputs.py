"""Run the guides, and paste what they print: `python tools/guide_outputs.py [PAGE ...]`.

Each page's `sh` and `python` blocks run in order in an empty folder, but for those that follow the
comment `<!-- not run: why -->`. A `text` block that follows `<!-- output -->` holds what the block
before it printed. With `--check`, nothing is written, and only the digits may differ.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

GUIDES = Path(__file__).resolve().parents[1] / "docs/guides"
BLOCK = re.compile(r"(?:<!-- (not run|output)[^>]*-->\s*)?^```(\w+)\n(.*?)^```", re.S | re.M)
PROGRESS = re.compile(r"(?m)^[A-Z][a-z ]+ +\d+%.*\n")


def run_block(language: str, code: str, names: dict[str, Any]) -> str:
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        ["bash", "-ec", code],
        env=os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if run.returncode:
        raise SystemExit(f"{code}{run.stdout}")
    return PROGRESS.sub("", run.stdout).replace(f"{Path.cwd()}{os.sep}", "")


def refresh(page: str) -> str:
    names: dict[str, Any] = {}
    printed = ""

    def visit(block: re.Match[str]) -> str:
        nonlocal printed
        mark, language, code = block.groups()
        if mark == "output":
            return f"<!-- output -->\n```text\n{printed.strip(chr(10))}\n```"
        if mark is None and language in ("sh", "python"):
            printed = run_block(language, code, names)
        return block[0]

    home = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            return BLOCK.sub(visit, page)
        finally:
            os.chdir(home)


def list_words(page: str) -> list[str]:
    return re.sub(r"-?[\d.]*\d", "0", page).split()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(GUIDES.glob("*.md")))
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    for path in args.pages:
        before = path.read_text(encoding="utf-8")
        after = refresh(before)
        if not args.check:
            path.write_text(after, encoding="utf-8")
        elif list_words(after) != list_words(before):
            print(f"{path} is out of date: run tools/guide_outputs.py. It now reads:\n{after}")
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
