"""What an audit, a replication or a repair has to say, as data."""

from dataclasses import dataclass, field

from filestore.errors import ArchivedError, cause_of
from filestore.store.address import id_at

CHECKSUM_MISMATCH = "checksum-mismatch"
SIZE_MISMATCH = "size-mismatch"
MISSING_FILE = "missing-file"
EXTRA_FILE = "extra-file"
MANIFEST_CHANGED = "manifest-changed"
RECORD_CHANGED = "record-changed"
TAG_FILE_CHANGED = "tag-file-changed"
BROKEN_CHAIN = "broken-chain"
MISSING_VERSION = "missing-version"
MISSING_NEWEST_VERSION = "missing-newest-version"
MISSING_OBJECT = "missing-object"
STALE_TOP_LEVEL = "stale-top-level"
UNREADABLE = "unreadable"
DIVERGED = "diverged"
NOT_SENT = "not-sent"
UNFINISHED_PURGE = "unfinished-purge"
#: A finding's code, and an outcome: the bytes are in cold storage, and were not checked.
ARCHIVED = "archived"
#: The codes that say nothing of whether the bytes are good.
NOT_READ = frozenset({UNREADABLE, ARCHIVED})

OK = "ok"
DAMAGED = "damaged"
UNCHECKED = "could-not-check"
REPAIRED = "repaired"
PURGED = "purged"


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with an object.

    `version` is None for the top-level bag, and for the object as a whole.
    """

    code: str
    version: int | None
    path: str | None
    message: str


def code_for(error: BaseException, otherwise: str) -> str:
    """Return ARCHIVED if `error` is due to cold storage, or else `otherwise`."""
    return ARCHIVED if isinstance(error, ArchivedError) else otherwise


def unfinished_purge(*, in_replicas: bool = False) -> Finding:
    """Return the finding for a purge that must be run again."""
    command = "filestore purge ID --replicas" if in_replicas else "filestore purge ID"
    return Finding(UNFINISHED_PURGE, None, None, f"was not wholly purged; run `{command}` again")


@dataclass(frozen=True)
class Known:
    """What an earlier look at an object showed: its newest version, and that version's seal."""

    address: str
    newest: int = 0
    seal: str | None = None


@dataclass
class Report:
    """One object's state. `repaired` holds the findings that no longer apply."""

    address: str
    id: str
    newest: int = 0
    seal: str | None = None
    size: int = 0
    purged: bool = False
    findings: list[Finding] = field(default_factory=list)
    repaired: list[Finding] = field(default_factory=list)
    #: What other places failed to do meanwhile, though it says nothing of this copy.
    mishaps: list[str] = field(default_factory=list)
    #: Whether this is what an earlier check found, and no check made now.
    is_recalled: bool = False
    #: Whether it was purged, and a replica has its bytes all the same.
    bytes_remain: bool = False

    @classmethod
    def on(cls, address: str) -> "Report":
        """Return a blank report, named by the id if the address spells it, or else the address."""
        return cls(address, id_at(address) or address)

    def add(self, code: str, version: int | None, path: str | None, message: str) -> None:
        """Add a finding."""
        self.findings.append(Finding(code, version, path, message))

    def could_not_read(self, version: int | None, path: str | None, error: BaseException) -> None:
        """Add the finding that `error` kept a file or a version from being read."""
        self.add(
            code_for(error, UNREADABLE), version, path, f"could not be read: {cause_of(error)}"
        )

    @property
    def outcome(self) -> str:
        """The verdict: DAMAGED, UNCHECKED, ARCHIVED, PURGED, REPAIRED or OK."""
        codes = {finding.code for finding in self.findings}
        if codes - NOT_READ:
            return DAMAGED
        if codes:
            return UNCHECKED if UNREADABLE in codes else ARCHIVED
        if self.purged:
            return PURGED
        return REPAIRED if self.repaired else OK
