"""The manual's examples run, its links lead somewhere, and its generated parts are current."""

import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from hypnea.cli import main
from hypnea.io import write_edf
from hypnea.recording import ROLES
from hypnea.simulation import simulate

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "guides"]
# A block that cannot run here, such as one for a GPU, follows the comment <!-- not run: why -->.
BLOCK = re.compile(r"(<!-- not run: [^>]+-->\s*)?```python\n(.*?)```", re.DOTALL)


def read_script(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return "\n".join(textwrap.dedent(code) for excuse, code in blocks if not excuse)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", GUIDES, ids=name)
def test_each_guide_prints_what_it_shows(page):
    command = [sys.executable, ROOT / "tools/guide_outputs.py", "--check", page]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_readme_shows_what_the_demo_prints(tmp_path, capsys):
    list_words = runpy.run_path(str(ROOT / "tools/guide_outputs.py"))["list_words"]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    (shown,) = re.findall(r"```text\n(.*?)```", readme, re.DOTALL)
    assert main(["demo", "--output", str(tmp_path)]) == 0
    printed, _paths = capsys.readouterr().out.split("\nRecording ")
    assert list_words(printed) == list_words(shown)


def test_the_api_pages_are_those_of_the_docstrings():
    pages = runpy.run_path(str(ROOT / "tools/api_pages.py"))["write_pages"]()
    assert pages
    for page, text in pages.items():
        assert page.read_text(encoding="utf-8") == text, "run tools/api_pages.py"


@pytest.mark.parametrize("page", [p for p in PAGES if read_script(p) and p not in GUIDES], ids=name)
def test_the_python_examples_run(page, tmp_path):
    """Each page's blocks are one script, in a folder that holds a night.edf."""
    night = simulate(0, age_years=6, ahi=8, hours=1.5, roles=ROLES)
    write_edf(tmp_path / "night.edf", night.recording)
    (tmp_path / "example.py").write_text(read_script(page), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
