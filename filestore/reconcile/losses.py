"""Losses that someone has accepted: links to files that no copy of the store has any longer."""

from collections.abc import Iterable

from filestore.reconcile.links import LinkParts, parse_link
from filestore.store import sidecars
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in

_LOSS = "loss"


def record_loss(
    root: Root, stored: StoredObject, links: Iterable[LinkParts], detail: str, author: str | None
) -> None:
    """Add an event that says what was lost, and who accepted that."""
    listed = [link._asdict() for link in sorted(set(links))]
    event = sidecars.event(_LOSS, links=listed, detail=detail, author=author)
    with staging_in(root) as staging:
        sidecars.write_note(staging, stored, *event)


def is_accepted_loss(stored: StoredObject, url: str | None) -> bool:
    """Whether a link names a file whose loss was accepted."""
    link = parse_link(stored, url)
    return link is not None and was_lost(stored, link)


def was_lost(stored: StoredObject, link: LinkParts) -> bool:
    """Whether an event of the object records the loss of this link's file."""
    names = [name for name in stored.event_names() if name.endswith(f"-{_LOSS}.json")]
    lost = (LinkParts(**fields) for name in names for fields in stored.read_note(name)["links"])
    return link in lost
