"""What a recovery has decided to do to one object in Fedora, kept in the object's hold.

Once it has begun to write, Fedora no longer shows what was whose. So a recovery that was killed
goes on by the plan that it made.
"""

from dataclasses import dataclass, field

from filestore.store import holds
from filestore.store.objects import StoredObject
from filestore.store.root import Root


@dataclass(frozen=True)
class ReplayPlan:
    """What a recovery will leave, delete and close of one object in Fedora.

    Each list has the keys of resources. All else is made to agree with the bags.
    """

    #: The version that the object was at.
    version: int
    #: Edited in Fedora since the restore, so their triples are left as Fedora has them.
    changed_in_fedora: list[str] = field(default_factory=list)
    #: Deleted in Fedora since the restore, so they are not made again.
    deleted_in_fedora: list[str] = field(default_factory=list)
    #: Binaries with a newer upload that only Fedora has, which stays current.
    uploaded_to_fedora: list[str] = field(default_factory=list)
    #: Deleted before the restore, which brought them back.
    to_delete: list[str] = field(default_factory=list)
    #: Why the object comes back closed to the public, if it does.
    why_closed: str | None = None
    #: Whether the store has all that only Fedora had, so that Fedora may now be overwritten.
    is_prepared: bool = False

    @property
    def conflicts(self) -> list[str]:
        """The resources that changed in Fedora too."""
        return sorted({*self.changed_in_fedora, *self.deleted_in_fedora, *self.uploaded_to_fedora})

    @classmethod
    def of(cls, root: Root, stored: StoredObject) -> "ReplayPlan | None":
        """Return the plan of the recovery that an object is in, if it is in one."""
        hold = holds.read(root, stored.address)
        return cls(**hold.replay) if hold and hold.replay else None
