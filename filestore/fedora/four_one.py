"""Fedora 4.1, whose links and file names only a PUT can change."""

import re
from collections.abc import Mapping
from urllib.parse import quote

from filestore.fedora.four import Fedora4
from filestore.fedora.paths import FedoraPath


class Fedora41(Fedora4):
    """The client for Fedora 4.1."""

    digest_names = {"sha1": "sha1"}  # noqa: RUF012

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        """Whether the server is a Fedora 4 that does not take JSON-LD."""
        return Fedora4.recognises(headers) and "ld+json" not in headers["Accept-Post"]

    def set_link(self, path: FedoraPath, url: str) -> None:
        """Do nothing, since only a PUT can change a link in this release."""

    def written_at(self, path: FedoraPath) -> None:
        """Return None. No change of type erases a link here, so the time is never needed."""

    def _disposition(self, filename: str) -> tuple[str, bool]:
        # Every name that it holds came in this header, as Latin-1, and can go back that way.
        if re.fullmatch(r"[\t -~\x80-\xff]*", filename):
            return 'attachment; filename="{}"'.format(re.sub(r'["\\]', r"\\\g<0>", filename)), True
        return f'attachment; filename="{quote(filename, errors="replace")}"', False
