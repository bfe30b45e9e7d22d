"""Check a wheel's bill of materials against CycloneDX's schema, and against the wheel itself."""

import hashlib
import json
import sys
import zipfile

from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator

for path in sys.argv[1:]:
    with zipfile.ZipFile(path) as wheel:
        (text,) = (wheel.read(n) for n in wheel.namelist() if n.endswith("/sboms/hypnea.cdx.json"))
        held = {
            name.split("/")[-2]: hashlib.sha256(wheel.read(name)).hexdigest()
            for name in wheel.namelist()
            if name.endswith("/model.onnx")
        }
    if error := JsonStrictValidator(SchemaVersion.V1_6).validate_str(text.decode()):
        sys.exit(f"{path}: {error}")
    about = json.loads(text)["metadata"]
    if not (about.get("timestamp") and about.get("tools") and about["component"].get("purl")):
        sys.exit(f"{path}: its bill of materials lacks the time, tool or package URL of PEP 770.")
    models = [one for one in json.loads(text)["components"] if "modelCard" in one]
    if not held or held != {one["name"]: one["hashes"][0]["content"] for one in models}:
        sys.exit(f"{path}: its bill of materials does not name the models that it holds.")
    print(f"{path}: a valid bill of materials, with {len(models)} models")
