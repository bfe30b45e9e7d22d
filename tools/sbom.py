"""Write hypnea's bill of materials, in CycloneDX 1.6. The build puts it into every wheel."""

import argparse
import json
import os
import re
import sys
import time
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).resolve().parents[1]
NO_LICENCE = "None has been named"
Component = dict[str, Any]


def describe(kind: str, name: str, **fields: Any) -> Component:
    return {"type": kind, "bom-ref": f"{kind}:{name}", "name": name, **fields}


def note(**values: object) -> list[dict[str, str]]:
    return [{"name": f"hypnea:{name}", "value": str(value)} for name, value in values.items()]


def state_licence(licence: str) -> Component:
    if licence == NO_LICENCE:
        return {"properties": note(licence=licence)}
    return {"licenses": [{"license": {"name": licence}}]}


def list_data() -> dict[str, Component]:
    """From the table of credits, so that the two cannot disagree."""
    table = (ROOT / "models" / "README.md").read_text(encoding="utf-8").partition("## Data")[2]
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("| ")]
    return {
        name: describe(
            "data",
            name,
            description=source,
            scope="excluded",  # The models learnt from it, and the wheel does not hold it.
            **state_licence(licence),
            data=[{"type": "dataset", "name": name, "description": use}],
        )
        for name, source, licence, use in rows[1:]
    }


def describe_model(path: Path, version: str, data: dict[str, Component]) -> Component:
    manifest = json.loads(path.read_bytes())
    nights = manifest["training"]["nights"]
    return describe(
        "machine-learning-model",
        manifest["name"],
        version=version,
        description=manifest["evidence"],
        hashes=[{"alg": "SHA-256", "content": manifest["files"]["model.onnx"]}],
        modelCard={
            "modelParameters": {"datasets": [{"ref": data[name]["bom-ref"]} for name in nights]}
        },
        properties=note(
            **{f"nights:{name}": count for name, count in nights.items()},
            **{f"sha256:{name}": digest for name, digest in manifest["files"].items()},
        ),
    )


def describe_requirement(requirement: str) -> Component:
    """pip chooses the version on the device, so only the allowed ones can be stated."""
    name, versions = re.split(r"(?=[<>=])", requirement, maxsplit=1)
    return describe("library", name, purl=f"pkg:pypi/{name}", properties=note(versions=versions))


def find_build_time() -> datetime:
    """A reproducible build states its time in SOURCE_DATE_EPOCH."""
    return datetime.fromtimestamp(
        int(os.environ.get("SOURCE_DATE_EPOCH", time.time())), timezone.utc
    )


def make_bill(pybind11: str, compiler: str) -> dict[str, Any]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    version, data = project["version"], list_data()
    own = describe(
        "library",
        "hypnea",
        version=version,
        description=project["description"],
        purl=f"pkg:pypi/hypnea@{version}",
        properties=note(licence=NO_LICENCE),
    )
    parts = [
        *map(describe_requirement, project["dependencies"]),
        describe(
            "library",
            "pybind11",
            version=pybind11,
            purl=f"pkg:pypi/pybind11@{pybind11}",
            licenses=[{"license": {"id": "BSD-3-Clause"}}],
            properties=note(linked="statically"),
        ),
        *(describe_model(p, version, data) for p in sorted(ROOT.glob("models/*/manifest.json"))),
        *data.values(),
    ]
    return {
        "bomFormat": "CycloneDX",
        "specVersion": "1.6",
        "version": 1,
        "metadata": {
            "timestamp": find_build_time().strftime("%Y-%m-%dT%H:%M:%SZ"),
            "tools": {"components": [describe("application", "hypnea-sbom", version=version)]},
            "component": own,
            "properties": note(compiler=compiler),
        },
        "components": parts,
        "dependencies": [{"ref": own["bom-ref"], "dependsOn": [one["bom-ref"] for one in parts]}],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--pybind11", required=True, help="its version")
    parser.add_argument("--compiler", required=True, help="its name and version")
    args = parser.parse_args()
    bill = make_bill(args.pybind11, args.compiler)
    args.output.write_text(json.dumps(bill, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
