"""version.json: everything that is known about one version of an object."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from filestore.bag.names import ORIGINAL, can_be_created
from filestore.errors import InputError, NotFoundError

Given = TypeVar("Given")
Made = TypeVar("Made")


def _on_a_fresh_stack(convert: Callable[[Given], Made]) -> Callable[[Given], Made]:
    """Wrap `convert` so that it is retried on a new thread if it runs out of stack.

    The first release took metadata as deep as its stack allowed, and a new thread's stack is
    empty.
    """

    def converted(value: Given) -> Made:
        try:
            return convert(value)
        except RecursionError:
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(1) as thread:
                return thread.submit(convert, value).result()

    return converted


_encode = _on_a_fresh_stack(json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode)
_decode: Callable[[bytes], Any] = _on_a_fresh_stack(json.loads)


@dataclass(frozen=True)
class File:
    """A payload file.

    With a role, `name` is a single name and may hold any character. Without one, the file
    belongs to a directory tree and `name` is its path there. `path` is where it lies in the bag.
    """

    name: str
    path: str
    role: str | None
    mime_type: str
    size: int
    sha256: str
    modified: str
    digests: Mapping[str, str] = field(default_factory=dict)
    origin: Mapping[str, Any] | None = None


def deposited_path_parts(file: File) -> list[str]:
    """Return the folders and the name under which a file was deposited."""
    if file.role is None:
        return file.name.split("/")
    return [file.name] if file.role == ORIGINAL else [file.role, file.name]


def adds_nothing_to(new: File, old: File) -> bool:
    """Whether storing `new` would add nothing to `old`. A modification time alone does not."""
    return (
        (new.sha256, new.name, new.role, new.mime_type)
        == (old.sha256, old.name, old.role, old.mime_type)
    ) and new.origin in (None, old.origin)


@dataclass(frozen=True)
class Version:
    """One immutable state of an object. docs/format.md describes each field."""

    id: str
    number: int
    created: str
    author: str | None = None
    message: str | None = None
    previous: str | None = None
    withdrawn: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)
    members: tuple[str, ...] = ()
    bag_info: tuple[tuple[str, str], ...] = ()
    source: Mapping[str, Any] = field(default_factory=dict)
    tag_files: Mapping[str, str] = field(default_factory=dict)
    files: tuple[File, ...] = ()

    @cached_property
    def tree(self) -> Mapping[str, File]:
        """The files by the path that a checkout gives them.

        That is the given name, or the name on disk where no filesystem could hold the given one.
        """
        if all(not file.role and file.path == f"data/{file.name}" for file in self.files):
            return {file.name: file for file in self.files}
        tree = {}
        folders = {file.role for file in self.files} | {
            file.name.partition("/")[0] for file in self.files if not file.role and "/" in file.name
        }
        for file in sorted(self.files, key=lambda file: file.role is not None):
            parts = deposited_path_parts(file)
            location = "/".join(parts)
            hides_folder = file.role == ORIGINAL and file.name != ORIGINAL and location in folders
            if hides_folder or not all(map(can_be_created, parts)):
                location = file.path.removeprefix("data/")
            while location in tree:
                location += "~"
            tree[location] = file
        return tree

    def file(self, path: str | None = None, *, role: str | None = None) -> File:
        """Return the file with that path or role; with neither, the original or the only file."""
        if path is not None:
            match = self.tree.get(path) or next(
                (f for f in self.files if path == f.name or f.path in (path, f"data/{path}")), None
            )
        else:
            match = file_by_role(self, role or ORIGINAL)
            if not match and not role and len(self.files) == 1 and not self.files[0].role:
                match = self.files[0]
        if not match:
            description = repr(path) if path is not None else f"with the role {role or ORIGINAL}"
            raise NotFoundError(
                f"Version {self.number} of {self.id} has no file {description}."
                " `filestore ls ID` lists its files."
            )
        return match


def file_by_role(version: Version | None, role: str) -> File | None:
    """Return the version's file that has this role, or None."""
    return next((file for file in version.files if file.role == role), None) if version else None


def file_by_path(version: Version, path: str | None) -> File | None:
    """Return the file at this path in the bag, or None. Unlike `Version.file`, it takes no name."""
    return next((file for file in version.files if file.path == path), None)


def json_bytes(value: object) -> bytes:
    """Return `value` as UTF-8 JSON.

    Names that were not UTF-8 hold lone surrogates, which become JSON escapes.
    """
    return _encode(value).encode(errors="backslashreplace")


def plain(version: Version) -> dict[str, Any]:
    """Return the record as a dictionary that can be written as JSON."""
    record = {name: getattr(version, name) for name in Version.__dataclass_fields__}
    record["files"] = [vars(file) for file in version.files]
    return record


def dump(version: Version) -> bytes:
    """Return the contents of version.json, with one field or file to a line, to suit `diff`."""
    record = plain(version)
    try:
        # One call is much quicker than thousands. Inside a string, those quotes would be escaped.
        files = _encode(record.pop("files"))[1:-1].replace('}, {"name": ', '},\n  {"name": ')
        files = files and f"\n  {files}"
        fields = "".join([f' "{name}": {_encode(value)},\n' for name, value in record.items()])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The metadata cannot be written as JSON ({error}). Fix that value and retry."
        ) from error
    return f'{{\n{fields} "files": [{files}\n ]\n}}\n'.encode(errors="backslashreplace")


def load(data: bytes) -> Version:
    """Parse version.json. Raise ValueError unless it is a record whose paths stay in its bag."""
    try:
        record = _decode(data)
        record["files"] = tuple(File(**file) for file in record["files"])
        record["members"] = tuple(record["members"])
        record["bag_info"] = tuple((name, value) for name, value in record["bag_info"])
        version = Version(**record)
        safe = all(_lies_in("data/", file.path) for file in version.files) and all(
            _lies_in("source/", path) for path in version.tag_files
        )
    except (TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"not a version record: {error}") from error
    if not safe:
        raise ValueError("a path leads out of the bag")
    return version


def _lies_in(folder: str, path: str) -> bool:
    return path.startswith(folder) and "/../" not in f"{path}/" and "\0" not in path
