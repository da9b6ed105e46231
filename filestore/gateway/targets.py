"""What a request's path means to Fedora."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from filestore.fedora.paths import FedoraPath

_VERSIONS, _METADATA, _FIXITY = "fcr:versions", "fcr:metadata", "fcr:fixity"


class Part(Enum):
    """Which aspect of a resource a request is for."""

    CONTENT = auto()
    DESCRIPTION = auto()
    FIXITY = auto()
    SNAPSHOTS = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Target:
    """A request's path, taken apart."""

    part: Part
    #: The resource as it is named outside any snapshot or transaction.
    path: FedoraPath
    #: Where its bytes, or its RDF, are asked for: in the same snapshot and transaction.
    content: FedoraPath
    label: str | None = None
    #: Fedora 4's name for the transaction that the path lies in.
    transaction: str | None = None

    @property
    def is_own_snapshot(self) -> bool:
        """Whether it is a snapshot of the resource itself, and not of a container around it."""
        return self.content.service[1:] == (self.label,)


def target_of(requested: FedoraPath) -> Target:
    """Take a requested path apart into its resource, aspect, snapshot and transaction."""
    resource, service = requested.resource, requested.service
    top = len(resource.root.names)
    first = resource.names[top] if len(resource.names) > top else ""
    transaction = first[3:] if re.fullmatch("tx:.+", first) else None
    names = resource.names[:top] + resource.names[top + bool(transaction) :]

    part = Part.CONTENT
    if service[:2] == (_METADATA, _VERSIONS):  # Fedora 6 has a memento's description here
        part, service = Part.DESCRIPTION, service[1:]
    if service[-1:] in ((_METADATA,), (_FIXITY,)):
        part = Part.FIXITY if service[-1] == _FIXITY else Part.DESCRIPTION
        service = service[:-1]
    label, inside = (service[1], service[2:]) if len(service) > 1 else (None, ())
    if service == (_VERSIONS,):
        part, service = Part.SNAPSHOTS, ()
    elif service and (service[0] != _VERSIONS or any(n.startswith("fcr:") for n in service[1:])):
        part, label, inside = Part.OTHER, None, ()
    content = FedoraPath(resource.names + service)
    return Target(part, FedoraPath(names + inside), content, label, transaction)
