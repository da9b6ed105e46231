"""Collecting changes to one object, or new files for many, before they are committed."""

import io
import json
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from filestore import limits, times
from filestore.bag.names import check_mime_type, check_path, check_role
from filestore.bag.record import File, Version
from filestore.errors import InputError
from filestore.fs.digests import Readable
from filestore.store.address import address_of
from filestore.store.blocks import Block
from filestore.store.edits import Edit
from filestore.store.staging import Staging

Source = Readable | bytes | str | os.PathLike[str]


@contextmanager
def opened(source: Source) -> Iterator[tuple[Readable, str, str]]:
    """Yield a stream of the source, its file name, and its modification time.

    A path is only read. If the file changes meanwhile, InputError is raised on exit.
    """
    if isinstance(source, bytes | bytearray):
        yield io.BytesIO(source), "", times.now()
    elif isinstance(source, str | os.PathLike):
        try:
            file = open(source, "rb", buffering=0)  # noqa: SIM115
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"Could not read {source}: {cause}. Check the path.") from error
        with file:
            before = os.fstat(file.fileno())
            yield file, os.path.basename(source), times.from_nanoseconds(before.st_mtime_ns)
            after = os.fstat(file.fileno())
        has_changed = (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
        if has_changed and stat.S_ISREG(before.st_mode):
            raise InputError(
                f"{source} changed while it was read. Retry once nothing writes to it."
            )
    elif hasattr(source, "read"):
        yield source, "", times.now()
    else:
        kind = type(source).__name__
        raise InputError(f"A {kind} cannot be stored. Give bytes, a path or a binary stream.")


def receive_file(
    staging: Staging,
    source: Source,
    name: str | None,
    role: str | None,
    mime_type: str | None,
    size: int | None = None,
    sha256: str | None = None,
) -> File:
    """Stream a source into staging, and describe it. Its path in the bag is assigned later."""
    mime_type = check_mime_type(mime_type) if mime_type else ""
    if role is not None:
        check_role(role)
    with opened(source) as (stream, source_name, modified):
        name = source_name if name is None else name
        if role is None:
            check_path(name)
        content = staging.receive(stream, size, {"sha256": sha256} if sha256 else None)
    return File(name, "", role, mime_type, content.size, content.sha256, modified)


class Change:
    """Changes to one object, which become one version when the `with` block ends."""

    def __init__(self, staging: Staging, edit: Edit) -> None:
        self._staging = staging
        self._edit = edit
        self._block = Block("change")
        #: The object's newest version, once the block has ended.
        self.version: Version | None = None

    def add(
        self,
        name: str,
        source: Source,
        *,
        role: str | None = None,
        mime_type: str | None = None,
    ) -> None:
        """Add or replace the file at the path `name`, or else the file that has `role`."""
        with self._block.turn():
            self._edit.put.append(receive_file(self._staging, source, name, role, mime_type))

    def remove(self, path: str) -> None:
        """Leave the file at `path` out of the new version. Earlier versions keep it."""
        with self._block.turn():
            if any(not file.role and file.name == path for file in self._edit.put):
                raise InputError(f"{path!r} is both added and removed. Do one or the other.")
            self._edit.remove.add(path)

    def set_metadata(self, metadata: Mapping[str, Any]) -> None:
        """Replace the descriptive metadata, which is any JSON object."""
        try:
            if not isinstance(metadata, Mapping):
                raise TypeError(f"it is a {type(metadata).__name__}")
            limits.check_nesting(dict(metadata))
            copied = json.loads(json.dumps(dict(metadata), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"The metadata must be a JSON object, but {error}.") from error
        with self._block.turn():
            self._edit.metadata = copied

    def set_members(self, ids: Sequence[str]) -> None:
        """Replace the ordered list of the objects that this one is made of."""
        if isinstance(ids, str):
            raise InputError(f"The members must be a list of ids, such as [{ids!r}].")
        members = tuple(ids)
        limits.MEMBERS.check(len(members))
        for member in members:
            limits.ID.check(len(member))
            address_of(member)
        with self._block.turn():
            self._edit.members = members
