"""Every code that an error, a finding or a note can carry. Tests hold docs/codes.md to this."""

from enum import Enum
from typing import NamedTuple

#: An oddity that a command names: a code, and a sentence.
Note = tuple[str, str]


class Effect(Enum):
    """What a command that goes through many objects does about it."""

    FAILS = "fails the object"
    PASSING = "is tried again"
    ENDS_RUN = "ends the run"
    NOTE = "is only named"


class Code(NamedTuple):
    """What a code does to a run, and what it means to a user."""

    effect: Effect
    meaning: str


def _all(effect: Effect, meanings: dict[str, str]) -> dict[str, Code]:
    return {code: Code(effect, meaning) for code, meaning in meanings.items()}


# fmt: off
_ANYWHERE = _all(Effect.ENDS_RUN, {
    "configuration": "A setting is missing or wrong. The message names it",
    "no-store": "The store is not where the settings say. Is its volume mounted?",
    "disk-full": "No space, inodes or quota are left. Free some, and retry",
}) | _all(Effect.PASSING, {
    "conflict": "Someone else changed the object first. Read it again, and retry",
    "stream-broke": "The bytes stopped before their end. Nothing was kept",
}) | _all(Effect.FAILS, {
    "bad-input": "An argument, id or file cannot be used as given, or exceeds a limit",
    "not-found": "There is no such object, version, file or resource. Check the id",
    "gone": "Fedora answers 410: the resource was deleted",
    "withdrawn": "The object was withdrawn in the store. `filestore revert` brings it back",
    "deleted": "The file was deleted, and is not served. `filestore revert` brings it back",
    "purged": "The object was destroyed on purpose, and its id is not used again",
    "digest-mismatch": "The bytes do not match their checksum. Restore the source from a backup",
    "size-mismatch": "The bytes are not of the size that was given or recorded for them",
    "damaged": "A stored file or record has changed. Run `filestore audit --repair`",
    "storage": "A disk or volume failed. The message has the cause",
    "too-large": "An upload, or what an archive expands to, exceeds its limit",
    "index-damaged": "The index cannot be read. Run `filestore reindex`",
    "index-unavailable": "The index is locked, behind or unusable, so the answer is unknown",
    "failed": "A failure of no other kind. The message has the cause",
    "unexpected": "A fault in this program. Please report it",
})

_HEALTH = _all(Effect.FAILS, {
    "read-only": "The store's volume is mounted read-only",
    "no-permission": "The server's user may not read the store",
    "disk-failing": "The store's disk gave an error",
})

_FIXITY = _all(Effect.FAILS, {
    "checksum-mismatch": "A payload file has changed",
    "missing-file": "A bag lacks a file that it lists",
    "extra-file": "A bag holds a file that it does not list",
    "manifest-changed": "A manifest has changed",
    "record-changed": "`version.json` has changed",
    "tag-file-changed": "Another tag file has changed",
    "broken-chain": "A version is not the one that the next was built on, or that was seen before",
    "missing-version": "A version has vanished",
    "missing-newest-version": "The newest version has vanished",
    "missing-object": "The whole object has vanished",
    "unreadable": "It could not be checked, so nothing is known of it",
    "archived": "It is in a bucket's cold storage. Have the bucket restore it, and retry",
    "unfinished-purge": "A purge was cut off, or a replica refused it. Run the same `purge` again",
    "versions-remain": "A bucket with versioning still keeps the bytes of a purged object",
    "not-sent": "It was not replicated, since it is damaged here or the replica refused it",
    "diverged": "The replica has another history. `filestore-migrate recover` joins the two",
    "no-good-copy": "No replica has a good copy of a damaged file",
    "replica-failed": "A bucket refused a request. Check its name, the credentials and the network",
}) | _all(Effect.NOTE, {
    "stale-top-level": "A crash left the top-level bag behind. The audit updates it",
    "format-mismatch": "A file's format is not the one that its name or MIME type says",
})

_EXCHANGE = _all(Effect.FAILS, {
    "bad-archive": "An archive is damaged or unsafe, and was not unpacked",
    "invalid-bag": "A bag does not validate, so nothing was imported",
    "invalid-ocfl": "An OCFL object does not validate, so nothing was imported",
    "broken-work": "A work's members are missing or form a cycle. See `filestore members`",
    "unstorable": "A directory holds what cannot be stored. Fix it, or pass `--ignore-errors`",
})

_FEDORA = _all(Effect.ENDS_RUN, {
    "credentials": "Fedora answers 401. Check FEDORA_USER and FEDORA_PASSWORD",
    "tls": "A certificate is not trusted (see REQUESTS_CA_BUNDLE), or the port speaks no TLS",
    "unknown-release": "The server is not a release of Fedora that we know. Nothing was written",
    "no-way-back": "Fedora 5 will not put bytes in the place of a link, so there is no rollback",
}) | _all(Effect.PASSING, {
    "unreachable": "The connection failed. Is Fedora up, and is FEDORA_URL right?",
    "timeout": "Fedora did not answer in time. Raise `--timeout`, or restart it if it hangs",
    "connection-broke": "The connection broke before the end of the answer",
    "fedora-error": "Fedora answers 500 or 429. See its log, or try fewer `--workers`",
    "changed": "Someone wrote to the binary meanwhile, or has a transaction open on it",
}) | _all(Effect.FAILS, {
    "forbidden": "Fedora answers 403. FEDORA_USER must be allowed to read and write it",
    "fedora-refused": "Fedora refused a request with another 4xx. The message has its reason",
    "not-fedora": "What answers is not Fedora, or redirects elsewhere. Correct FEDORA_URL",
    "bad-path": "No request reaches this name in Fedora, which has + or #. Use `from-backup`",
    "bad-type": "Fedora cannot send a binary, because its MIME type is not valid",
})

_RECOVERY = _all(Effect.FAILS, {
    "missing-from-store": "Fedora points to a file that the store lacks. Run `recover`",
    "replica-ahead": "A replica has a version or a purge that the store lacks. Run `recover`",
    "store-restored": "The store is a copy that has not been compared with Fedora. Run `recover`",
    "fedora-behind": "Fedora has less than the store last saw there. Run `recover`",
    "lost-write": "Fedora lost a write before the bags had it. `recover --accept-loss` goes on",
    "not-reconciled": "A write through the gateway has not reached the bags. Is the gateway up?",
    "stale-description": "The bag lacks the RDF that Fedora has now. Run `run --with-metadata`",
}) | _all(Effect.NOTE, {
    "lost": "A link's file is in no copy, and that was accepted. The link answers 410",
    "recovered": "`recover` changed this object. Have the application index it again",
    "changed-in-both": "Fedora and the store, or two copies, both changed. Both histories are kept",
    "closed": "Its rights may be out of date, so it was put into Fedora closed to the public",
})

_MIGRATION = _all(Effect.ENDS_RUN, {
    "host-down": "REPOSITORY_FILESTORE_HOST does not serve this store. Start `filestore serve`",
}) | _all(Effect.FAILS, {
    "not-served": "The file server does not give a file that the store has",
    "not-replicated": "No replica holds it yet, so it is not relinked. Run `filestore replicate`",
    "other-host": "Fedora points to the store's earlier host. `run --rehost` changes that",
    "unproved": "The source has no digest. It is copied, and relinked with `--relink-unproved`",
    "bad-label": "A snapshot's label cannot be asked for, or made again. Fedora is untouched",
    "id-in-use": "Two containers or sources have this id. For tenants, FEDORA_URL is the root",
    "store-damaged": "The store's copy fails its checksum. Run `filestore audit --repair`",
    "other-object": "A binary was moved or copied past the gateway. The message has the way back",
    "lost-link": "Setting a MIME type straight in Fedora erased the link. `run` links it again",
    "half-relinked": "A run or a rollback was cut off. `run` finishes it",
    "not-attempted": "The run stopped before it came to this object, or with `*` to all",
    "not-migrated": "Fedora holds bytes that are not in the store. Run `run`",
    "not-relinked": "It is copied, and Fedora still holds its bytes. Run `run`",
    "missing-label": "Fedora has lost a snapshot that the store has",
    "label-order": "Fedora has the snapshots in another order than before",
    "changed-in-fedora": "Fedora has another current file, name, type or role. `run` copies that",
    "deleted-in-fedora": "Fedora has a tombstone for it. `run --withdraw-deleted` withdraws it",
    "missing-in-fedora": "Fedora lacks it, and has no tombstone. Check FEDORA_URL, or `recover`",
    "damaged-record": "An offline source's record is malformed. Restore it from another copy",
    "missing-content": "An offline source, or the store in a rebuild, lacks a file. Find it",
    "not-set": "A rebuilt Fedora would not take the triples named. They stay in the bag",
    "duplicate-id": "Two FOXML files claim one PID. Migrate one tree at a time",
}) | _all(Effect.NOTE, {
    "external": "It points to another server, or is proxied from there, and is left alone",
    "exposed": "It has permissions or an embargo, and the server gives files to anyone",
    "bytes-remain": "A memento's bytes are copied, and stay in Fedora too",
    "broken-order": "A list_source breaks off, forks or circles. Members off it come last",
    "undescribed": "A rebuilt file is newer than the store's metadata, so it has no description",
    "container-snapshot": "A container's snapshot holds bytes. Deleting the snapshot frees them",
    "unversioned-change": "The current state differs from the last snapshot. Both are kept",
    "empty-file": "The binary has no bytes",
    "hidden": "Fedora 3 had it as Deleted or Inactive. It is kept, and not served",
    "metadata-unread": "DC or RELS-EXT gave no titles or members. The files are copied",
    "not-an-object": "This file of the source is neither FOXML nor content, and was not copied",
    "orphan": "No object refers to this file of the source, so it was not copied",
})
# fmt: on

#: By the headings of docs/codes.md.
SECTIONS = {
    "Any command": _ANYWHERE,
    "The server's health": _HEALTH,
    "Fixity and replicas": _FIXITY,
    "Import and export": _EXCHANGE,
    "Talking to Fedora": _FEDORA,
    "Migrating": _MIGRATION,
    "Recovering": _RECOVERY,
}
CODES = {code: declared for section in SECTIONS.values() for code, declared in section.items()}


def has_effect(code: str, effect: Effect) -> bool:
    """Whether `code` is a known code with this effect."""
    return code in CODES and CODES[code].effect is effect


def is_transient(code: str) -> bool:
    """Whether a failure with this code may be temporary, and so is retried."""
    return has_effect(code, Effect.PASSING)


def ends_a_run(code: str) -> bool:
    """Whether a failure with this code stops the whole run, and not only one object."""
    return has_effect(code, Effect.ENDS_RUN)


def is_fedora_failure(code: str) -> bool:
    """Whether a code means that Fedora is down, slow or failing."""
    return code in _FEDORA and code != "changed" and is_transient(code)
