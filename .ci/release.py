"""Check a release: slower than .ci/run, so run it by hand before publishing.

    python .ci/release.py install            the wheel, the sdist and a git URL run the README
    python .ci/release.py test [--lowest]    the tests pass on this interpreter

Everything happens in fresh environments outside the checkout, on the committed tree.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def environment(folder, *requirements):
    """Create an environment that holds ``requirements``, and return its interpreter."""
    venv.create(folder, with_pip=True)
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements]
    subprocess.run(install, check=True)
    return python


def check_installs(scratch, clone):
    builder = environment(scratch / "builder", "build")
    subprocess.run([builder, "-m", "build", "--outdir", scratch / "dist", clone], check=True)
    readme = (clone / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    for number, source in enumerate([*(scratch / "dist").iterdir(), f"git+{clone.as_uri()}"]):
        python = environment(scratch / f"install{number}", source)
        subprocess.run([python, "-c", example], cwd=scratch, check=True, stdout=subprocess.DEVNULL)
        print(f"The README's example runs from {Path(source).name}")


def lowest_versions(clone):
    """Pin every run-time dependency, extras included, to the lowest version declared."""
    project = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("plot", "geo", "io", "dask"))
    declared = {*project["dependencies"], *(line for extra in extras for line in extra)}
    return sorted(line.replace(">=", "==") for line in declared)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["install", "test"])
    parser.add_argument("--lowest", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, clone = Path(folder), Path(folder) / "saeformula-clone"
        subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
        if args.check == "install":
            return check_installs(scratch, clone)
        pins = lowest_versions(clone) if args.lowest else []
        python = environment(scratch / "tests", "--editable", f"{clone}[test]", *pins)
        return subprocess.call([python, "-m", "pytest", "-q", "-n", "auto"], cwd=clone)


if __name__ == "__main__":
    sys.exit(main())
