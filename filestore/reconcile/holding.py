"""Holding an object whose halves differ because one was restored, and letting it go again."""

from contextlib import suppress
from typing import NoReturn

from filestore import times
from filestore.errors import ConflictError, DamageError, FilestoreError, GoneError
from filestore.reconcile import flags
from filestore.reconcile.comparison import (
    FEDORA_BEHIND,
    LOST_WRITE,
    MISSING_IN_FEDORA,
    STORE_BEHIND,
    Comparison,
    Setback,
)
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import parse_link
from filestore.reconcile.losses import is_accepted_loss
from filestore.reconcile.observation import Observation
from filestore.replicas import registry
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.replicas.leads import Kind, lead_in
from filestore.store import holds, witness
from filestore.store.holds import RECOVER_HINT, Hold

REPLICA_AHEAD = "replica-ahead"


def hold_for(linked: LinkedObject, setbacks: list[Setback]) -> Hold:
    """Return the hold that these setbacks call for. It names the gravest."""
    order = [STORE_BEHIND, LOST_WRITE, FEDORA_BEHIND, MISSING_IN_FEDORA]
    first = min(setbacks, key=lambda setback: order.index(setback.code))
    verdicts = {
        STORE_BEHIND: "The store is older than Fedora.",
        FEDORA_BEHIND: "Fedora is older than the store.",
    }
    verdict = verdicts.get(first.code, "Fedora may be older than the store.")
    lost_version = max((setback.link.version for setback in setbacks if setback.link), default=0)
    reason = f"{first} {verdict}"
    return Hold(linked.id, str(linked.owner), first.code, reason, times.now(), lost_version)


def hold_if_behind(linked: LinkedObject, comparison: Comparison) -> None:
    """If either half has gone back in time for this object, hold it and raise ConflictError."""
    root, address = linked.root, linked.stored.address
    refuse_if_rebuilding(linked)
    existing = holds.read(root, address)
    if existing and existing.replay:
        raise existing.error
    blocking = comparison.blocking
    hold = hold_for(linked, blocking) if blocking else _replicas_hold(linked)
    if hold:
        is_news = not existing or hold.lost_version > existing.lost_version
        if is_news:
            holds.place(root, address, hold)
        raise hold.error


def refuse_link_to_nothing(linked: LinkedObject, url: str) -> NoReturn:
    """Raise for a reader who has met a link to a file that the store lacks. It holds the object."""
    if is_accepted_loss(linked.stored, url):
        raise GoneError(f"The file at {url} was lost, and that loss was accepted.", "lost")
    link = parse_link(linked.stored, url)
    setback = Setback(
        STORE_BEHIND, linked.owner, f"points to {url}, which the store lacks", link=link
    )
    hold = hold_for(linked, [setback])
    with suppress(FilestoreError):
        if not holds.read(linked.root, linked.stored.address):
            holds.place(linked.root, linked.stored.address, hold)
    raise DamageError(f"{hold.reason} {RECOVER_HINT}", STORE_BEHIND)


def refuse_if_rebuilding(linked: LinkedObject) -> None:
    """Raise ConflictError if Fedora is half filled, and so says nothing about any object."""
    if flags.is_rebuilding(linked.root, linked.fedora):
        raise ConflictError(
            "Fedora is being rebuilt, or its rebuild was cut off. Nothing was changed."
            " Let `filestore-migrate rebuild` finish, or run it again.",
            FEDORA_BEHIND,
        )


def _replicas_hold(linked: LinkedObject) -> Hold | None:
    """Return a hold if a replica is ahead of a store that may have been restored.

    After a restore, a replica may have a takedown or a version that Fedora knows nothing of.
    """
    root, address = linked.root, linked.stored.address
    if not witness.may_have_gone_back(root):
        return None
    store_copy = DirectoryPlace(root).copy(address)
    for name in registry.names(root):
        with suppress(FilestoreError, OSError):  # `health` and `recover` name one that is away
            lead = lead_in(replica_at(name, root).copy(address), store_copy)
            if lead and lead.kind is not Kind.EVENTS:
                owner = str(linked.owner)
                return Hold(linked.id, owner, REPLICA_AHEAD, str(lead), times.now(), lead.newest)
    return None


def release_if_settled(
    linked: LinkedObject, observation: Observation, *, is_whole: bool, has_changes: bool
) -> None:
    """Release a hold whose cause is gone, or else raise ConflictError. No setback was found.

    That alone is not enough, since a write that went past the gateway can hide one. The halves
    must agree, or Fedora must have been rebuilt since.
    """
    root, address = linked.root, linked.stored.address
    hold = holds.read(root, address)
    if not hold:
        return
    rdf = observation.rdf
    was_rebuilt = bool(rdf and rdf.resources[0].created > times.latest([hold.time]))
    is_store_behind = hold.code in (STORE_BEHIND, REPLICA_AHEAD)
    if is_store_behind and linked.stored.newest_number() >= hold.lost_version:
        holds.release(root, address)
    elif (has_changes or hold.code == LOST_WRITE) and not was_rebuilt:
        raise hold.error
    elif is_whole and not is_store_behind:
        holds.release(root, address)
