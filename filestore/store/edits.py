"""An edit, and the version that results from applying it to the one before."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from filestore import limits, times
from filestore.bag.deletions import DELETED, FileTest
from filestore.bag.names import DiskPaths, guess_mime_type
from filestore.bag.record import File, Version, adds_nothing_to, deposited_path_parts, json_bytes
from filestore.bag.tags import Bag
from filestore.errors import ConflictError, NotFoundError
from filestore.fs.digests import sha256_of


@dataclass
class Edit:
    """What one version changes. It is applied under the lock, to whatever is newest then.

    In `put`, an empty `path` is assigned and an empty `mime_type` is inherited or guessed.
    `remove` takes paths of `Version.tree`; `clear` is the prefix of a folder to empty first.
    Earlier versions go on serving a file that is removed, but not one that is deleted.
    """

    put: list[File] = field(default_factory=list)
    remove: set[str] = field(default_factory=set)
    clear: str | None = None
    # Delete the files that this is true of, in every earlier version. Their bytes stay.
    delete: FileTest | None = None
    # Delete every file of every earlier version.
    delete_earlier: bool = False
    # New modification times in nanoseconds, by path, for files that still have this sha256.
    retime: dict[str, tuple[str, int]] = field(default_factory=dict)
    metadata: Mapping[str, Any] | None = None
    members: tuple[str, ...] | None = None
    bag_info: tuple[tuple[str, str], ...] | None = None
    withdraw: bool = False
    author: str | None = None
    message: str | None = None
    created: str | None = None
    source: Mapping[str, Any] = field(default_factory=dict)
    tag_files: dict[str, bytes] = field(default_factory=dict)
    # Tag files too large for memory, already in staging: the sha256 of each, by path.
    received_tag_files: dict[str, str] = field(default_factory=dict)
    even_if_unchanged: bool = False
    # Its contents were stored before, so no limit applies to them. It does not inherit the
    # list of deleted files, but brings its own among its tag files.
    is_revert: bool = False


def depositing(
    file: File, author: str | None, message: str | None, *, even_if_unchanged: bool = False
) -> Edit:
    """Return the edit that stores one file.

    With `even_if_unchanged`, it becomes the file's next version though the bytes are the same.
    """
    if even_if_unchanged:
        # A file's history goes by this time. Without it, the version would seem another file's.
        file = replace(file, modified=times.now())
    return Edit([file], author=author, message=message, even_if_unchanged=even_if_unchanged)


def restoring(version: Version) -> Edit:
    """Return the edit that gives an object the contents of `version`, whatever it has now."""
    return Edit(
        put=list(version.files),
        clear="",
        metadata=version.metadata,
        members=version.members,
        bag_info=version.bag_info,
        withdraw=version.withdrawn,
        is_revert=True,
    )


def _check_limits(edit: Edit, new_id: str) -> None:
    limits.ID.check(len(new_id))
    limits.AUTHOR.check(len(edit.author or ""))
    limits.MESSAGE.check(len(edit.message or ""))
    if edit.is_revert:
        return
    if edit.metadata:
        limits.check_nesting(edit.metadata)
        limits.METADATA.check(len(json_bytes(edit.metadata)))
    if edit.members:
        limits.MEMBERS.check(len(edit.members))
        limits.ID.check(max(map(len, edit.members)))
    if edit.put:
        limits.NAME.check(max(len(file.name) for file in edit.put))
        limits.MIME_TYPE.check(max(len(file.mime_type) for file in edit.put))
        limits.FOLDER_DEPTH.check(
            max(0 if file.role else file.name.count("/") for file in edit.put)
        )


def apply(edit: Edit, object_id: str, head: Bag | None) -> Version:
    """Return the record of the version that `edit` makes of `head`. Nothing is written."""
    _check_limits(edit, "" if head else object_id)
    before = head.version if head else Version(object_id, 0, "")
    return Version(
        id=object_id,
        number=before.number + 1,
        created=edit.created or times.now(),
        author=edit.author,
        message=edit.message,
        previous=head.seal if head else None,
        withdrawn=edit.withdraw,
        metadata=before.metadata if edit.metadata is None else edit.metadata,
        members=before.members if edit.members is None else edit.members,
        bag_info=before.bag_info if edit.bag_info is None else edit.bag_info,
        source=edit.source,
        tag_files={path: sha256_of(data) for path, data in edit.tag_files.items()}
        | edit.received_tag_files,
        files=_files_after(edit, before),
    )


def adds_nothing(version: Version, before: Version) -> bool:
    """Whether `version` has the same files, metadata, members and deletions as `before`."""

    def described(record: Version) -> bytes:
        # As JSON, because Python holds that 1 == True == 1.0.
        deleted = record.tag_files.get(DELETED)
        return json_bytes(
            [record.withdrawn, record.metadata, record.members, record.bag_info, deleted]
        )

    return (
        len(version.files) == len(before.files)
        and all(
            new is old or adds_nothing_to(new, old)
            for new, old in zip(version.files, before.files, strict=True)
        )
        and described(version) == described(before)
    )


def _files_after(edit: Edit, before: Version) -> tuple[File, ...]:
    """Return the files of the new version, sorted by their paths in the bag."""
    tree = before.tree if before.files else {}
    if absent := edit.remove - tree.keys():
        raise NotFoundError(
            f"{before.id} has no file {min(absent)!r} to remove. `filestore ls ID` lists its files."
        )
    kept = {
        location: file
        for location, file in tree.items()
        if location not in edit.remove
        and not (edit.clear is not None and location.startswith(edit.clear))
        and not (edit.delete_earlier or (edit.delete and edit.delete(file)))
    }
    for location, (digest, nanoseconds) in edit.retime.items():
        if location in kept and kept[location].sha256 == digest:
            kept[location] = replace(kept[location], modified=times.from_nanoseconds(nanoseconds))
    roles = {file.role: location for location, file in tree.items() if file.role}
    arriving: dict[tuple[str | None, str], File] = {}
    for file in edit.put:
        location = "/".join(deposited_path_parts(file))
        old = tree.get(roles.get(file.role, location) if file.role else location)
        if file.role:
            kept.pop(roles.get(file.role, ""), None)
        if not file.role or (location in kept and not kept[location].role):
            kept.pop(location, None)
        file = _inheriting(file, old)
        arriving[file.role, "" if file.role else file.name] = file
    files = [*kept.values(), *arriving.values()]
    if arriving:
        _refuse_file_as_folder(files)
    return tuple(sorted(_with_paths(files), key=lambda file: file.path))


def _inheriting(file: File, old: File | None) -> File:
    """Return `file` with the role, path and MIME type of the file `old` that it replaces.

    The path and type are inherited only where the name is the same.
    """
    if file.path:
        return file
    if old and old.role and not file.role:
        file = replace(file, role=old.role, name=old.name)
    if old and (old.name, old.role) == (file.name, file.role):
        return replace(file, path=old.path, mime_type=file.mime_type or old.mime_type)
    return file


def _refuse_file_as_folder(files: list[File]) -> None:
    names = {file.name for file in files if not file.role}
    folders = {"/".join(deposited_path_parts(file)[:-1]) for file in files}
    for folder in folders:
        while folder:
            if folder in names:
                raise ConflictError(
                    f"{folder!r} would be both a file and a folder. Remove one of them first."
                )
            folder = folder.rpartition("/")[0]


def _linkable_parts(file: File) -> list[str]:
    """Return the file's folders and name, with a leading dot replaced if Fedora links to it.

    Fedora 6 refuses most links in which a name begins with a dot.
    """
    *folders, name = deposited_path_parts(file)
    is_hidden = file.role and file.origin and name.startswith(".") and name.strip(".")
    return [*folders, f"_{name[1:]}" if is_hidden else name]


def _with_paths(files: list[File]) -> list[File]:
    """Return the files, having assigned a path in the bag to each that has none."""
    if all(file.path for file in files):
        return files
    paths = DiskPaths("data")
    for file in files:
        if file.path:
            paths.keep(deposited_path_parts(file), file.path)
    # Folders choose first, so that a role's folder always bears the role's name.
    new = sorted(
        (file for file in files if not file.path), key=lambda f: len(deposited_path_parts(f)) == 1
    )
    return [file for file in files if file.path] + [
        File(
            file.name,
            paths.assign(_linkable_parts(file)),
            file.role,
            file.mime_type or guess_mime_type(file.name),
            file.size,
            file.sha256,
            file.modified,
            file.digests,
            file.origin,
        )
        for file in new
    ]
