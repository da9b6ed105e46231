"""The fastest tools that a user could pick instead. Each one's time ends with a sync."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from benchmarks.measuring import run

ROCFL = "rocfl"
_RELEASE = "1.7.0"


@cache
def _rocfl_program() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bagit-filestore"
    if not (home / "bin/rocfl").exists():
        if not shutil.which("cargo"):
            sys.exit("The benchmarks build rocfl, which needs Rust's cargo. Install that.")
        install = ["cargo", "install", "--quiet", "--locked", "--no-default-features"]
        subprocess.run([*install, "--root", home, "rocfl", "--version", _RELEASE], check=True)
    return home / "bin/rocfl"


def rocfl(root: Path, *words: object) -> None:
    run(_rocfl_program(), "--root", root, *words)


def rocfl_root(root: Path) -> Path:
    root.mkdir()
    rocfl(root, "init")
    return root


def rocfl_store(root: Path, object_id: str, source: Path) -> None:
    """With SHA-256, as ours has."""
    rocfl(root, "new", "--digest-algorithm", "sha256", object_id)
    rocfl(root, "cp", "--recursive", object_id, source, "--", "/")
    rocfl(root, "commit", "-n", "bench", "-a", "mailto:bench@example.org", "-m", "-", object_id)


def rsync(source: Path, target: Path) -> None:
    """It reads nothing back."""
    run("rsync", "-aH", "--exclude", "/.filestore", f"{source}/", target)
    os.sync()
