"""`python -m benchmarks [NAME...]` prints a table row for each comparison."""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks import (
    auditing,
    depositing,
    gateway,
    growth,
    inventory,
    migrating,
    previews,
    replicating,
    serving,
    sources,
    trees,
    works,
)
from devtools.processes import PROJECT

BENCHMARKS = {
    "deposit": depositing.large_file,
    "batch": depositing.small_objects,
    "durable": depositing.each_durable,
    "audit": auditing.small_objects,
    "audit-large": auditing.large_objects,
    "replicate": replicating.first_replication,
    "changed": replicating.one_change,
    "application": gateway.application,
    "gateway": gateway.large_file,
    "serve": serving.downloads,
    "checked": serving.checked_download,
    "migrate": migrating.migrations,
    "tree": trees.working_copy,
    "start": trees.start_up,
    "objects": growth.more_objects,
    "memory": growth.memory,
    "versions": growth.more_versions,
    "inventory": inventory.searches,
    "collections": inventory.collections,
    "previews": previews.enormous_tiffs,
    "sources": sources.older_stores,
    "foxml": sources.beside_release,
    "filesets": sources.more_file_sets,
    "works": works.more_works,
}


def _processor_ticks() -> list[int]:
    """By kind; the last is what a virtual machine's host gave to others."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


def main() -> None:
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {min(unknown)}. Choose from: {' '.join(BENCHMARKS)}.")
    (PROJECT / "var").mkdir(exist_ok=True)
    print("| work | ours | beside | theirs | ratio | target | |\n|---|---|---|---|---|---|---|")
    # On the project's disk, since /tmp may be memory. Nothing is removed until the end:
    # ext4 is slow to create files just after many were deleted.
    with tempfile.TemporaryDirectory(prefix="bench-", dir=PROJECT / "var") as scratch:
        for name in names:
            (folder := Path(scratch) / name).mkdir()
            before, started = _processor_ticks(), time.monotonic()
            BENCHMARKS[name](folder)
            spent = [now - then for now, then in zip(_processor_ticks(), before, strict=True)]
            print(
                f"`{name}` took {time.monotonic() - started:.0f} s, in which other machines had"
                f" {spent[-1] / sum(spent):.0%} of the processors.",
                file=sys.stderr,
            )
        print(f"Removing {scratch}. Ctrl-C leaves that to you.", file=sys.stderr)


if __name__ == "__main__":
    main()
