"""Migrations from a small source, and from one that is ten times as large.

`from-foxml` is also timed beside an earlier release, which is unpacked from git's history.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.measuring import FILESTORE, MIGRATE, alternate, compare, peak_megabytes, run
from benchmarks.migrating import back_up, fill
from devtools.fedora import run_fedora
from devtools.old_stores import write_legacy_store, write_snapshot
from devtools.processes import PROJECT, file_server, free_port, local_settings

#: A release that had no change log to keep, and synced less for each object.
_RELEASE = "a91fe95"


def _compare_sources(folder: Path, command: str, count: int) -> None:
    sources = {
        f"of {count:,}": folder / f"{command}-{count}",
        "ours": folder / f"{command}-{10 * count}",
    }
    peaks: dict[str, list[float]] = {name: [] for name in sources}

    def rescue(name: str, number: int) -> None:
        store = {"REPOSITORY_FILESTORE": f"{sources[name]}-store{number}"}
        peaks[name].append(peak_megabytes(folder, MIGRATE, command, sources[name], settings=store))

    seconds = alternate({name: partial(rescue, name) for name in sources})
    compare(f"{command} of {10 * count:,} objects", seconds, f"of {count:,}", at_most=12)
    compare("its memory", peaks, f"of {count:,}", at_most=1.5, unit="MB")


def older_stores(folder: Path) -> None:
    for count in (300, 3000):
        write_legacy_store(folder / f"from-foxml-{count}", count)
        for number in range(1, count + 1):
            write_snapshot(
                folder / f"from-boar-{count}", number, f"session{number}", {"a": b"%d" % number}
            )
    _compare_sources(folder, "from-foxml", 300)
    _compare_sources(folder, "from-boar", 300)


def _unpack_release(folder: Path) -> Path:
    """Unpack the earlier release's packages into `folder`, with bytecode as a wheel would have."""
    folder.mkdir()
    archive = folder / "release.tar"
    try:
        run("git", "archive", "--output", archive, _RELEASE, "filestore", "migrate", cwd=PROJECT)
    except subprocess.CalledProcessError:
        sys.exit(f"This checkout lacks the commit {_RELEASE}. Run `git fetch --unshallow`.")
    run("tar", "-xf", archive, cwd=folder)
    run(sys.executable, "-m", "compileall", "-q", folder)
    return folder


def beside_release(folder: Path, count: int = 3000) -> None:
    """Time `from-foxml` beside the earlier release, on one source, each into a new store."""
    write_legacy_store(folder / "source", count)
    peer = f"release {_RELEASE}"
    trees = {"ours": PROJECT, peer: _unpack_release(folder / _RELEASE)}

    def rescue(name: str, number: int) -> None:
        # A folder of its own, since the logs are written to the current one.
        (place := folder / f"{name}-{number}").mkdir()
        settings = {"REPOSITORY_FILESTORE": place / "store", "PYTHONPATH": trees[name]}
        command = sys.executable, "-m", "migrate", "from-foxml", folder / "source"
        run(*command, settings=settings, cwd=place)

    seconds = alternate({name: partial(rescue, name) for name in trees})
    compare(f"from-foxml of {count:,} objects", seconds, peer, at_least=1.0)


def more_file_sets(folder: Path) -> None:
    peaks = {}
    for name, count in (("of 50", 50), ("ours", 500)):
        port = free_port()
        with run_fedora(4, folder / f"fedora{count}") as fedora:
            settings = fedora.settings("prod") | local_settings(folder / f"live{count}", port)
            fill(settings["FEDORA_URL"], count)
            back_up(fedora, folder / f"from-backup-{count}")
            run(FILESTORE, "init", settings=settings)
            with file_server(folder, settings, port):
                peaks[name] = [peak_megabytes(folder, MIGRATE, "run", settings=settings)]
    _compare_sources(folder, "from-backup", 50)
    compare("memory of a live migration of 500", peaks, "of 50", at_most=1.5, unit="MB")
