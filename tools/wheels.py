"""Build manylinux wheels for x86-64 and aarch64 on one Linux machine, with no container.

    apt install g++ g++-aarch64-linux-gnu && pip install auditwheel patchelf
    python tools/wheels.py --python python3.10 python3.12

Run it on Debian 12 or Ubuntu 22.04. A newer system's wheels would need a newer glibc.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CPUS = ("x86_64", "aarch64")
NEWEST_GLIBC = (2, 35)  # JetPack 6's
DESCRIBE = """
import json, sysconfig as s
names = "py_version_nodot", "INCLUDEPY", "MULTIARCH"
print(json.dumps([s.get_config_var(name) or "" for name in names]))
"""


def build(python: str, cpu: str, work: Path, output: Path, defines: list[str]) -> None:
    version, headers, multiarch = json.loads(subprocess.check_output([python, "-c", DESCRIBE]))
    suffix = f".cpython-{version}-{cpu}-linux-gnu.so"
    if not (compiler := shutil.which(f"{cpu}-linux-gnu-g++")):
        sys.exit(f"There is no compiler for {cpu}: install g++-{cpu.replace('_', '-')}-linux-gnu.")

    # Both CPUs have the same sizes and byte order, so one set of Python's headers serves both.
    include = Path(shutil.copytree(headers, work / "include", dirs_exist_ok=True))
    debians = Path(headers).parent / multiarch / Path(headers).name / "pyconfig.h"
    if debians.is_file():  # The usual one would only choose among those of several CPUs.
        shutil.copy(debians, include)

    defines = [
        *("CMAKE_SYSTEM_NAME=Linux", f"CMAKE_SYSTEM_PROCESSOR={cpu}"),
        *(f"CMAKE_CXX_COMPILER={compiler}", f"CMAKE_STRIP={cpu}-linux-gnu-strip"),
        *(f"Python_INCLUDE_DIR={include}", f"PYTHON_MODULE_EXTENSION={suffix}"),
        *defines,
    ]
    settings = [f"build-dir={work / 'build'}", f"wheel.tags=cp{version}-cp{version}-linux_{cpu}"]
    settings += [f"cmake.define.{define}" for define in defines]
    shutil.rmtree(raw := work / "raw", ignore_errors=True)
    subprocess.run(
        [python, "-m", "pip", "wheel", "-q", "--no-deps", "-w", raw, ROOT]
        + [f"--config-settings={setting}" for setting in settings],
        env=os.environ | {"SETUPTOOLS_EXT_SUFFIX": suffix},
        check=True,
    )
    # auditwheel tags the wheel with the oldest glibc that it can run on.
    repair = [sys.executable, "-m", "auditwheel", "repair", "--plat", "auto", "-w", raw]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run([*repair, *raw.glob("*.whl")], env=os.environ | {"PATH": path}, check=True)
    (wheel,) = raw.glob("*manylinux*.whl")
    tags = re.findall(r"manylinux_(\d+)_(\d+)", wheel.name)
    if min(tuple(map(int, tag)) for tag in tags) > NEWEST_GLIBC:
        sys.exit(f"{wheel.name} would not install on JetPack 6: build it on an older system.")
    output.mkdir(parents=True, exist_ok=True)
    print(f"Wrote {shutil.copy(wheel, output)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--python", nargs="+", default=[sys.executable], help="a wheel fits one minor version")
    add("--cpu", nargs="+", choices=CPUS, default=CPUS)
    add("--output", type=Path, default=ROOT / "dist")
    add("--work", type=Path, help="keep the build folders here")
    add("-D", dest="defines", action="append", default=[], help="an option for CMake")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for place, python in enumerate(args.python):
            for cpu in args.cpu:
                work = (args.work or Path(scratch)).resolve() / f"{cpu}-{place}"
                build(python, cpu, work, args.output, args.defines)


if __name__ == "__main__":
    main()
