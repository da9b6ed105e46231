"""Checks of the file server, made at its public name as Fedora, staff and a stranger would."""

import json
import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.parse import quote, urlsplit

from filestore.bag.record import File
from filestore.errors import FilestoreError
from filestore.fedora.http import Http, Reply
from filestore.inputs.config import Settings
from filestore.setup.doctor.verdicts import FAILED, OK, UNKNOWN, Verdict
from filestore.setup.installation import port_of
from filestore.store import change_log
from filestore.store.lookup import at
from filestore.store.root import MARKER, Root
from filestore.store.signing import sign

_PATIENCE_SECONDS = 15
_REFUSED = (401, 403)
_RESTART = "Run `systemctl restart filestore`, so that it reads the settings again."


def check_file_server(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that the public name serves this store, refuses a stranger, and honours a checksum."""
    identity = check_identity(settings, root)
    yield identity
    if not identity.passes:
        if settings.secrets:
            yield Verdict(
                "stranger", UNKNOWN, "It cannot be checked until the file server answers."
            )
        return
    urls = [f"{settings.host}/store-id", f"{settings.host}/{MARKER}"]
    if sample := _sample_file(settings, root):
        urls.insert(0, sample[0])
        yield _check_link(settings, *sample)
    if settings.secrets:
        yield _check_stranger(settings, urls)
        yield from _check_credentials(settings)


def check_identity(settings: Settings, root: Root) -> Verdict:
    """Check that REPOSITORY_FILESTORE_HOST answers with this store's id."""
    subject = f"The file server at REPOSITORY_FILESTORE_HOST ({settings.host})"
    fault, fix = "serves no store", "Check that URL's path, and that the store's volume is mounted."
    # A plain web server over the tree has no store-id, but shows the marker.
    for name in ("store-id", MARKER):
        try:
            reply = _ask(settings, "GET", sign(settings, f"{settings.host}/{name}", 600))
        except FilestoreError as error:
            if error.code == "unreachable":
                fix = "Start filestore.service, and nginx if it is in front."
                return Verdict("file-server", FAILED, f"{subject} does not answer.", fix)
            return Verdict("file-server", FAILED, f"{subject} cannot be used. {error}")
        if reply.status in _REFUSED:
            fault, fix = "refuses our REPOSITORY_FILESTORE_SECRET", _RESTART
        elif reply.status >= 500:
            fault, fix = f"answers {reply.status}", "`journalctl -u filestore` has the cause."
        with suppress(ValueError, KeyError, TypeError):
            if (served := json.loads(reply.data)["id"]) == root.identify():
                return Verdict("file-server", OK, f"{settings.host} serves this store.")
            fault, fix = f"serves another store, {served}", "Give it the same REPOSITORY_FILESTORE."
            break
    return Verdict("file-server", FAILED, f"{subject} {fault}.", fix)


def _ask(
    settings: Settings, method: str, url: str, headers: Mapping[str, str] | None = None
) -> Reply:
    http = Http(settings.host, None, _PATIENCE_SECONDS, "REPOSITORY_FILESTORE_HOST")
    try:
        return http.request(method, url.removeprefix(http.origin), headers, allow=range(300, 600))
    except FilestoreError as error:
        # A signed URL is a credential, and this message may go out as a notice.
        message = re.sub(r"[?&]expires=\d+&signature=\w+", "", str(error))
        raise FilestoreError(message, error.code) from None


def _sample_file(settings: Settings, root: Root) -> tuple[str, File] | None:
    """Return the URL of a file that is being served, and its record."""
    for address in change_log.latest(root, 50):
        stored = at(root, address)
        with suppress(FilestoreError):
            head = stored.head()
            if head and head.version.files and not (head.version.withdrawn or stored.is_suspect()):
                file = head.version.files[0]
                path = f"{address}/versions/{head.version.number}/{file.path}"
                return f"{settings.host}/{quote(path)}", file
    return None


def _check_link(settings: Settings, url: str, file: File) -> Verdict:
    """A link names the start of its file's checksum, and must be refused if that is another."""
    right = file.sha256[:16]
    wrong = f"{int(right, 16) ^ 1 << 63:016x}"
    reply = _ask(settings, "HEAD", sign(settings, f"{url}?sha256={right}", 600))
    if reply.status != 200 or reply.headers.get("Content-Length") != str(file.size):
        answer = "another size" if reply.status == 200 else reply.status
        fix = "Check that nginx has the store's path and may read it, then run `filestore audit`."
        return Verdict("links", FAILED, f"{url} answers {answer}.", fix)
    if _ask(settings, "HEAD", sign(settings, f"{url}?sha256={wrong}", 600)).status == 200:
        return Verdict(
            "links",
            FAILED,
            f"{settings.host} ignores a link's checksum, as release 1.1 and its nginx-public.conf"
            " do. Those serve deleted files too.",
            "Install the nginx-public.conf that `filestore setup` writes, and restart the server.",
        )
    return Verdict("links", OK, "A stored file is served, and a link to other bytes is refused.")


def _check_stranger(settings: Settings, urls: list[str]) -> Verdict:
    is_trusted = _is_this_machine_trusted(settings)
    # From a trusted address, a request is a stranger's if it says that it was passed on.
    headers = {"X-Forwarded-For": "unknown"} if is_trusted else {}
    replies = {url: _ask(settings, "HEAD", url, headers) for url in urls}
    if served := [url for url, reply in replies.items() if reply.status < 400]:
        if (
            is_trusted
            and settings.trusted_proxies
            and "gunicorn" not in replies[served[0]].headers.get("Server", "")
        ):
            message = "This machine is trusted, so it cannot ask as a stranger through the proxy."
            return Verdict(
                "stranger", UNKNOWN, message, f"From elsewhere, try `curl -I {served[0]}`."
            )
        return Verdict(
            "stranger",
            FAILED,
            f"{served[0]} is served to a stranger, though the settings have a secret.",
            f"{_RESTART} A proxy in front must pass requests to it, with X-Forwarded-For.",
        )
    if not any(reply.status in _REFUSED for reply in replies.values()):
        return Verdict("stranger", UNKNOWN, f"{urls[0]} answers {replies[urls[0]].status}.")
    return Verdict("stranger", OK, "A request without credentials is refused.")


def _is_this_machine_trusted(settings: Settings) -> bool:
    """Whether the address from which we reach the public name is a trusted one."""
    name, port = urlsplit(settings.host).hostname, port_of(settings.host)
    with suppress(OSError, ValueError), socket.create_connection((name, port), 5) as connection:
        local_address = ip_address(connection.getsockname()[0])
        return any(
            local_address in ip_network(network, strict=False)
            for network in settings.trusted_networks
        )
    return False


def _check_credentials(settings: Settings) -> Iterator[Verdict]:
    for position, credential in enumerate(settings.read_credentials, 1):
        headers = {"Authorization": f"Bearer {credential.encode().decode('latin-1')}"}
        headers["X-Forwarded-For"] = "unknown"
        if _ask(settings, "HEAD", f"{settings.host}/store-id", headers).status in _REFUSED:
            message = f"It refuses credential {position} of REPOSITORY_FILESTORE_READ_CREDENTIALS."
            yield Verdict("file-server", FAILED, message, _RESTART)
