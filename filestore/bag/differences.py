"""What changed between two versions."""

from typing import NamedTuple

from filestore.bag.record import Version, json_bytes


class Difference(NamedTuple):
    """One change between two versions.

    `kind` is added, modified, removed, renamed (from `old_path`), or changed (not a file).
    """

    kind: str
    path: str
    old_path: str | None = None


def differences(before: Version | None, after: Version) -> list[Difference]:
    """Return what changed from `before` to `after`: files by path, then metadata and members."""
    old = before.tree if before else {}
    new = after.tree
    gone: dict[str, list[str]] = {}
    for path in sorted(old.keys() - new.keys()):
        gone.setdefault(old[path].sha256, []).append(path)
    changes = []
    for path, file in sorted(new.items()):
        if path in old:
            if (file.sha256, file.mime_type) != (old[path].sha256, old[path].mime_type):
                changes.append(Difference("modified", path))
        elif gone.get(file.sha256):
            changes.append(Difference("renamed", path, gone[file.sha256].pop(0)))
        else:
            changes.append(Difference("added", path))
    changes += [Difference("removed", path) for paths in gone.values() for path in paths]
    changes.sort(key=lambda difference: difference.path)
    if json_bytes(after.metadata) != json_bytes(before.metadata if before else {}):
        changes.append(Difference("changed", "metadata"))
    if after.members != (before.members if before else ()):
        changes.append(Difference("changed", "members"))
    return changes
