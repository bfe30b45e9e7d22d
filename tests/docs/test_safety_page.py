"""A maker's safety file cites these tests, so they must exist and list every known fault."""

import ast
import re
from pathlib import Path

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs/reference/safety.md").read_text(encoding="utf-8")
HAZARDS, FAULTS = PAGE.partition("## Hazards")[2].split("## Known faults")


def list_tests():
    """Return whether each test is expected to fail, by its name."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in TESTS.rglob("test_*.py"))
    functions = (node for tree in trees for node in tree.body if isinstance(node, ast.FunctionDef))
    return {
        one.name: any("xfail" in ast.unparse(mark) for mark in one.decorator_list)
        for one in functions
    }


def cite(text):
    return set(re.findall(r"`(test_\w+)`", text))


def test_each_hazard_is_guarded_by_a_test_that_exists_and_is_meant_to_pass():
    rows = [line for line in HAZARDS.splitlines() if line.startswith("| ")][1:]
    assert rows and all(map(cite, rows))
    assert cite(HAZARDS) <= {name for name, fails in list_tests().items() if not fails}


def test_the_known_faults_are_the_tests_that_are_expected_to_fail():
    assert cite(FAULTS) == {name for name, fails in list_tests().items() if fails}
