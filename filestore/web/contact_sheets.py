"""The tiles of a contact sheet: a work's members, an object's images, or the pages of a file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

from flask import request
from werkzeug.exceptions import NotFound

from filestore.bag.record import File, Version, file_by_role
from filestore.errors import FilestoreError, GoneError, NotFoundError
from filestore.inventory import safety, structure
from filestore.inventory.descriptions import RESTRICTED, describe, titles_in
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database
from filestore.previews.making import may_have_preview
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.web import previews
from filestore.web.rendering import object_url
from filestore.web.service import Service

TILES_SHOWN = 60


@dataclass(frozen=True)
class Tile:
    """One picture and its caption. With no `thumbnail`, it shows its `absence` or its `kind`."""

    url: str
    title: str
    thumbnail: str | None = None
    id: str | None = None
    kind: str = ""
    absence: str | None = None
    is_restricted: bool = False
    condition: safety.Condition | None = None


@dataclass(frozen=True)
class Paging:
    """Which of a long list's pages is shown, and which of its `count` items are on that."""

    number: int
    last: int
    part: slice
    count: int


def paging(parameter: str, count: int, size: int) -> Paging:
    """Return the page that the request's `parameter` asks for."""
    number, last = request.args.get(parameter, 1, type=int), max(1, ceil(count / size))
    if not 1 <= number <= last:
        raise NotFound(f"There is no such page. They run from 1 to {last}.")
    return Paging(number, last, slice((number - 1) * size, number * size), count)


class MemberTiles:
    """Makes tiles of the members that a visitor may see. Without a `database`, it knows less."""

    def __init__(
        self, service: Service, database: Database | None, replicas: safety.Replicas, scope: Scope
    ) -> None:
        self._service, self._database = service, database
        self._replicas, self._scope = replicas, scope

    def page_of(self, stored: StoredObject, version: Version) -> tuple[list[Tile], Paging]:
        """Return the tiles on the requested page of an object's members, and the paging.

        Those that the version lists come first, in order; then those that name it as a collection.
        """
        database = self._database
        listed = self._visible(version.members)
        named = 0
        if database:
            named = structure.count_unordered_members(database, stored.address, self._scope)
        current_page = paging("page", len(listed) + named, TILES_SHOWN)
        ids = list(listed[current_page.part])
        if database and named:
            room, skipped = TILES_SHOWN - len(ids), max(0, current_page.part.start - len(listed))
            ids += structure.unordered_members(database, stored.address, self._scope, room, skipped)
        return [tile for tile in map(self._tile_with_state, ids) if tile], current_page

    def _visible(self, ids: Sequence[str]) -> Sequence[str]:
        if self._database and self._scope.public_only:
            return structure.without_restricted(self._database, ids)
        return ids

    def _tile_with_state(self, object_id: str) -> Tile | None:
        tile = self._tile(object_id, depth=2)
        if not (tile and self._database) or tile.absence:
            return tile
        address = locate(self._service.root, object_id).address
        return replace(
            tile,
            condition=safety.safety_of(self._database, address, self._replicas, Scope()).worst,
            is_restricted=tile.is_restricted or structure.is_restricted(self._database, address),
        )

    def _tile(self, object_id: str, depth: int) -> Tile | None:
        """Return a member's tile, or None if the visitor may not see it.

        A work with no picture borrows its first member's, from up to `depth` levels down.
        """
        blank = Tile(object_url(object_id), "", id=object_id)
        try:
            stored = locate(self._service.root, object_id)
            version, _ = self._service.version(stored, None)
        except GoneError as error:
            return replace(blank, absence=error.code.capitalize())
        except NotFoundError:
            return replace(blank, absence="Not in the store")
        except FilestoreError:
            return replace(blank, absence="Cannot be read")
        is_restricted = describe(version.metadata).access == RESTRICTED
        if is_restricted and self._scope.public_only:
            return None
        main = previews.main_file(version)
        members = self._visible(version.members)
        thumbnail = None
        for file in (file_by_role(version, "thumbnail"), main):
            thumbnail = thumbnail or previews.thumbnail_url(self._service, stored, version, file)
        if not thumbnail and members and depth and (first := self._tile(members[0], depth - 1)):
            thumbnail = first.thumbnail
        if main:
            kind = main.mime_type
        elif members:
            kind = "A work"
        else:
            kind = ""
        return replace(
            blank,
            title=[*titles_in(version.metadata), main.name if main else ""][0],
            thumbnail=thumbnail,
            kind=kind,
            is_restricted=is_restricted,
        )


def file_tiles(
    service: Service, stored: StoredObject, version: Version
) -> tuple[list[Tile], Paging]:
    """Return a page of the images and PDFs of an object that is a folder of files."""
    files = [] if previews.main_file(version) else list(filter(may_have_preview, version.files))
    current_page = paging("images", len(files), TILES_SHOWN)
    tiles = [
        Tile(
            object_url(version.id, version=request.args.get("version"), show=file.path),
            file.name,
            previews.thumbnail_url(service, stored, version, file),
            kind=file.mime_type,
        )
        for file in files[current_page.part]
    ]
    return tiles, current_page


def page_tiles(version: Version, file: File, pages: int) -> tuple[list[Tile], int]:
    """Return the pages of a file around the one that is shown, and how many come before them."""
    skipped = (previews.requested_sheet() - 1) // TILES_SHOWN * TILES_SHOWN
    kept = {name: request.args.get(name) for name in ("version", "show")}
    tiles = [
        Tile(
            object_url(version.id, **kept, sheet=page),
            f"Page {page}",
            previews.preview_url(version, file, "small", page),
        )
        for page in range(skipped + 1, min(pages, skipped + TILES_SHOWN) + 1)
    ]
    return tiles, skipped
