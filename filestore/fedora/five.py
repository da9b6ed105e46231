"""Fedora 5: the protocol of Fedora 6, on the storage of Fedora 4. No write makes a memento."""

from collections.abc import Mapping

from filestore.fedora.mementos import WithMementos


class Fedora5(WithMementos):
    """The client for Fedora 5."""

    name = "Fedora 5"
    needs_single_writer = True
    takes_bytes_back = False
    # It would log a wrong checksum as an ERROR.
    _failing_digest = ("none=0", 400, b"unsupported digest")

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        """Whether the server has mementos and allows MOVE, as only Fedora 5 does."""
        return WithMementos.recognises(headers) and "MOVE" in headers.get("Allow", "")
