"""The tests, on the lowest Python, SQLite and libraries that setup.cfg allows.

Python and SQLite come from conda-forge, through micromamba. Arguments are passed on to pytest.
"""

import configparser
import re
import subprocess
import sys

from packaging.version import Version

from devtools.processes import PROJECT

#: As on RHEL 9 and its kin.
SQLITE = "3.34"
# ocfl-py needs a later s3fs than we do, and gcsfs has to match s3fs.
_UNPINNED = ("s3fs", "gcsfs")
_HOME = PROJECT / ".venv" / "lowest"
_SHOW = (
    "import sqlite3, sys; print('Python', sys.version.split()[0], 'SQLite', sqlite3.sqlite_version)"
)


def _lowest_versions() -> tuple[str, list[str]]:
    """The lowest Python, and a pin for each library that has a lower bound."""
    declared = configparser.ConfigParser()
    declared.read(PROJECT / "setup.cfg")
    lists = [declared["options"]["install_requires"], *declared["options.extras_require"].values()]
    bounds = set(re.findall(r"^([\w.-]+)>=([\d.]+)$", "\n".join(lists), re.MULTILINE))
    bounds = {(name, bound) for name, bound in bounds if name not in _UNPINNED}
    python = declared["options"]["python_requires"].removeprefix(">=")
    return python, sorted(f"{name}=={_lowest_release(name, bound)}" for name, bound in bounds)


def _lowest_release(name: str, bound: str) -> str:
    """The first release at or above a bound. The bound itself may have been withdrawn."""
    listing = [sys.executable, "-m", "pip", "index", "versions", name]
    printed = subprocess.run(listing, capture_output=True, text=True, check=True).stdout
    releases = printed.partition("Available versions: ")[2].partition("\n")[0].split(", ")
    final = (each for each in releases if re.fullmatch(r"[\d.]+", each))
    return min((each for each in final if Version(each) >= Version(bound)), key=Version)


def main() -> int:
    python, pins = _lowest_versions()
    interpreter, constraints = _HOME / "bin" / "python", _HOME / "constraints.txt"
    if not interpreter.exists():
        create = ["micromamba", "create", "-y", "-q", "-p", str(_HOME), "-c", "conda-forge"]
        subprocess.run([*create, f"python={python}", f"sqlite={SQLITE}", "pip"], check=True)
    constraints.write_text("\n".join(pins))
    install = ["-m", "pip", "install", "--quiet", "-c", str(constraints), "--editable", ".[test]"]
    subprocess.run([interpreter, *install], cwd=PROJECT, check=True)
    subprocess.run([interpreter, "-c", _SHOW], check=True)
    print(*pins, flush=True)
    return subprocess.run([interpreter, "-m", "pytest", *sys.argv[1:]], cwd=PROJECT).returncode


if __name__ == "__main__":
    sys.exit(main())
