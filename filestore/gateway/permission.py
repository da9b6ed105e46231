"""Asking Fedora whether it would take an upload, before a byte of it is read.

The question is the same request with no bytes, and a checksum that nothing has. Fedora judges
the sender, the path and the conditions first, and the checksum last.
"""

import os
from functools import lru_cache

from filestore.fedora.server import Fedora
from filestore.gateway.upstream import Reply
from filestore.gateway.visits import Visit
from filestore.names import UNKNOWN_TYPE

# The type is never one of RDF: were the path a container, an empty body would empty it.
_QUESTION = {"Content-Type": UNKNOWN_TYPE, "Digest": f"md5={'0' * 32}"}


def refusal(visit: Visit, method: str) -> Reply | None:
    reply = visit.send({**_QUESTION, "Prefer": None}, b"", method)
    return None if _is_mismatch(reply.status, visit.site.upstream.read(reply)) else reply


def _is_mismatch(status: int, body: bytes) -> bool:
    return status == 409 and b"checksum mismatch" in body.lower()


@lru_cache(64)
def can_be_asked(fedora: Fedora) -> bool:
    """A release that ignores `Digest` would store the question. That is tried on a spare path."""
    spare = fedora.base / f"filestore-probe-{os.urandom(8).hex()}"
    reply = fedora.http.request("PUT", spare, _QUESTION, b"", allow=(400, 401, 403, 409, 410))
    if reply.status < 300:
        fedora.delete(spare)
        fedora.delete(spare / "fcr:tombstone")
    return _is_mismatch(reply.status, reply.data)
