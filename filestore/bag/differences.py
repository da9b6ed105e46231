"""What changed between two versions."""

from typing import NamedTuple

from filestore.bag.record import Version, json_bytes


class Difference(NamedTuple):
    """`kind` is added, modified, removed, renamed (from `old_path`), or changed (not a file)."""

    kind: str
    path: str
    old_path: str | None = None


def differences(before: Version | None, after: Version) -> list[Difference]:
    old, new = before.tree if before else {}, after.tree
    gone: dict[str, list[str]] = {}
    for path in sorted(old.keys() - new.keys()):
        gone.setdefault(old[path].sha256, []).append(path)
    found = []
    for path, file in sorted(new.items()):
        if path in old:
            if (file.sha256, file.mime_type) != (old[path].sha256, old[path].mime_type):
                found.append(Difference("modified", path))
        elif gone.get(file.sha256):
            found.append(Difference("renamed", path, gone[file.sha256].pop(0)))
        else:
            found.append(Difference("added", path))
    found += [Difference("removed", path) for paths in gone.values() for path in paths]
    found.sort(key=lambda difference: difference.path)
    if json_bytes(after.metadata) != json_bytes(before.metadata if before else {}):
        found.append(Difference("changed", "metadata"))
    if after.members != (before.members if before else ()):
        found.append(Difference("changed", "members"))
    return found
