"""PUT and POST of bytes: into a bag first, and then Fedora gets the link."""

import re
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from flask import Response, request
from werkzeug.exceptions import Conflict
from werkzeug.http import parse_options_header

from filestore import times
from filestore.bag.record import File
from filestore.digests import Content, check_promise
from filestore.errors import DamageError, FedoraError
from filestore.fedora import layout
from filestore.gateway import descriptions, graphs, permission
from filestore.gateway.upstream import CONDITIONS, UNCONDITIONAL, Changes, Reply
from filestore.gateway.visits import Visit, described_binary
from filestore.linking.current import GATEWAY, file_of, from_header
from filestore.linking.links import Link
from filestore.names import is_mime_type
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.staging import Staging, staging_in

_PLAIN_SLUG = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9_.-]{0,199}")
# After so many seconds, Fedora's leave to write is asked for again.
_STALE = 1.0


@dataclass(frozen=True)
class _Upload:
    staging: Staging
    content: Content
    #: The algorithms that Fedora's description would list.
    checksums: tuple[str, ...]


def upload(visit: Visit) -> Response:
    promised = _promised_digests(visit)
    if promised is None or not _is_for_the_store(visit):
        return visit.pass_on()
    places = [visit] if request.method == "PUT" else list(_new_places(visit))
    if not all(each.stored and not each.stored.is_purged() for each in places):
        return visit.pass_on()
    with visit.turn(shared=True):
        if refusal := permission.refusal(visit, request.method):
            return visit.relay(refusal)
    asked = time.monotonic()
    with staging_in(visit.site.root) as staging:
        received = _receive(visit, staging, promised)
        is_conditional = any(name in request.headers for name in CONDITIONS)
        for place in places:
            with place.turn():
                if place is not places[-1] and place.ask("HEAD", place.target.path).status != 404:
                    continue
                must_ask = is_conditional or time.monotonic() - asked > _STALE
                if place is visit and must_ask and (refusal := permission.refusal(visit, "PUT")):
                    return visit.relay(refusal)
                return _answer(place, _store_and_link(place, received))
    raise AssertionError("the last place is always taken")


def _promised_digests(visit: Visit) -> dict[str, str] | None:
    """None for a header that Fedora will refuse in its own words."""
    pairs = [each.partition("=") for each in request.headers.get("Digest", "").split(",") if each]
    names = visit.fedora.digest_names
    if not all(name.strip().lower() in names and digest.strip() for name, _, digest in pairs):
        return None
    return {names[name.strip().lower()]: digest.strip() for name, _, digest in pairs}


def _is_for_the_store(visit: Visit) -> bool:
    content_type, links = request.headers.get("Content-Type", ""), request.headers.get("Link", "")
    is_plain_upload = (
        visit.site.settings.external_files
        and not visit.transaction
        and not visit.target.label
        and is_mime_type(content_type)
        and not content_type.lower().startswith("message/external-body")
        and "Content-Location" not in request.headers
        and not re.search("ExternalContent|Container>|ArchivalGroup|#(RDFSource|Resource)>", links)
    )
    return is_plain_upload and _makes_a_binary(visit) and permission.can_be_asked(visit.fedora)


def _makes_a_binary(visit: Visit) -> bool:
    is_fedora_4 = visit.fedora.keeps_link_in_type
    if not graphs.is_rdf_to_fedora(request.content_type):
        return True
    if request.method == "PUT":
        existing = visit.ask("HEAD", visit.target.path)
        if existing.status != 404:
            return bool(described_binary(existing))
    if is_fedora_4:
        return request.headers.get("Content-Disposition", "").startswith("attachment")
    return "#NonRDFSource>" in request.headers.get("Link", "")


def _new_places(container: Visit) -> Iterator[Visit]:
    """Where a POST may put it. We name it as Fedora would, since the path decides the object."""
    if slug := request.headers.get("Slug"):
        is_plain = _PLAIN_SLUG.fullmatch(slug)
        yield container.at(container.target.path / slug if is_plain else container.fedora.base.root)
    yield container.at(container.target.path / container.fedora.minted_name(str(uuid.uuid4())))


def _receive(visit: Visit, staging: Staging, promised: dict[str, str]) -> _Upload:
    checksums = tuple(sorted({visit.fedora.digest_algorithm, *promised}))
    content = staging.receive(request.stream, request.content_length, also={"sha1", *checksums})
    try:
        check_promise(content, None, promised)
    except DamageError as error:
        raise Conflict(f"Checksum Mismatch. {error}") from None
    return _Upload(staging, content, checksums)


def _store_and_link(visit: Visit, upload: _Upload) -> Reply:
    """Fedora never points to what the store lacks. If it refuses after all, the store goes back."""
    assert visit.stored
    with visit.settling():
        link = _store(visit, upload)
        url = link.url(visit.site.settings.host, visit.stored)
        reply = visit.send(_link_headers(visit, url, link.file.mime_type), b"", "PUT")
        if reply.status >= 300:
            visit.site.upstream.read(reply)
            visit.follower.follow_all()
    if reply.status == 400 and not visit.fedora.keeps_link_in_type:
        raise FedoraError(
            f"Fedora would not link to {url} ({reply.data.decode(errors='replace')[:200]})."
            " Is `filestore serve` up, on Fedora's allow list, and open to Fedora's address?",
            "host-down",
        )
    return reply


def _store(visit: Visit, upload: _Upload) -> Link:
    assert visit.stored
    follower, path, content = visit.follower, visit.target.path, upload.content
    disposition = parse_options_header(request.headers.get("Content-Disposition"))[1]
    digests = {name: digest for name, digest in content.digests.items() if name != "sha256"}
    file = File(
        name=from_header(disposition.get("filename", "")),
        path="",
        role=follower.role_for_upload(path),
        mime_type=request.headers["Content-Type"],
        size=content.size,
        sha256=content.sha256,
        modified=times.now(),
        digests=digests,
        origin=follower.origin(path, content.digests, upload.checksums),
    )
    head = visit.stored.head()
    held = file_of(head.version, path, None) if head else None
    if held and _facts(held) == _facts(file):
        file = held  # so that it adds no version
    edit = Edit([file], author=follower.author, message="Uploaded", source=GATEWAY)
    version = commit(upload.staging, visit.stored, layout.id_of(visit.owner), [edit])
    return Link(version.number, version.file(role=file.role))


def _facts(file: File) -> tuple[object, ...]:
    return file.sha256, file.name, file.mime_type, (file.origin or {}).get("checksums")


def _link_headers(visit: Visit, url: str, mime_type: str) -> Changes:
    """A POST has no conditions, and its path is now in the URL."""
    posted = {**UNCONDITIONAL, "Slug": None} if request.method == "POST" else {}
    dropped = dict.fromkeys(("Content-Type", "Digest"))
    return {**dropped, **posted, **visit.fedora.external_headers(url, mime_type)}


def _answer(visit: Visit, reply: Reply) -> Response:
    is_description = "return=representation" in request.headers.get("Prefer", "")
    is_description &= reply.headers.get("Content-Type", "").strip() != "text/plain"
    answer = descriptions.corrected(visit, reply) if is_description else visit.relay(reply)
    del answer.headers["Content-Location"]
    return answer
