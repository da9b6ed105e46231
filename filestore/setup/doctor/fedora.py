"""Checks of Fedora, of the gateways in front of it, and of which half is the older."""

import uuid
from collections.abc import Iterator
from itertools import islice
from urllib.parse import urlsplit

from filestore.errors import FilestoreError
from filestore.fedora.connect import connect
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.inputs.config import Settings
from filestore.reconcile.checkup import check_halves
from filestore.setup import gateways
from filestore.setup.answers import addresses_of, checks_links
from filestore.setup.doctor.verdicts import FAILED, NOTE, OK, UNKNOWN, Verdict
from filestore.setup.gateways import Registration
from filestore.setup.installation import port_of
from filestore.store.root import Root

_FEDORA_SECONDS = 15
_MOST_NAMED = 5
_RESTART = "Run `systemctl restart filestore-gateway`, so that it reads the settings again."


def without_fedora(root: Root) -> Verdict:
    """Judge a site that names no Fedora."""
    if next(gateways.registrations(root), None):
        message = "FEDORA_URL is not set, but a gateway has served this store."
        return Verdict("fedora", FAILED, message, "Set it, or run `filestore retire fedora`.")
    return Verdict("fedora", NOTE, "FEDORA_URL is not set, so this store stands alone.")


def check_fedora(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check Fedora's release, that it has the container, and that it takes links to our host."""
    try:
        fedora = connect(settings, _FEDORA_SECONDS, root)
        fedora.require_base()
    except FilestoreError as error:
        yield Verdict("fedora", FAILED, f"Fedora cannot be used. {error}")
        return
    yield Verdict("fedora", OK, f"{settings.fedora_url} is a container of {fedora.name}.")
    if checks_links(fedora):
        yield _check_allow_list(settings, fedora)


def _check_allow_list(settings: Settings, fedora: Fedora) -> Verdict:
    """Offer Fedora a link with a kind of checksum that does not exist.

    It judges the link first, and then refuses the checksum, so nothing is made.
    """
    headers = fedora.external_headers(f"{settings.host}/store-id", "application/json")
    path = fedora.base / f"filestore-doctor-{uuid.uuid4().hex}"
    reply = fedora.http.request("PUT", path, headers | {"Digest": "none=0"}, allow=range(400, 600))
    said = reply.data.decode(errors="replace").strip().partition("\n")[0][:200]
    if reply.status in (401, 403):
        fix = "Set FEDORA_USER to an account that may read and write everything."
        return Verdict("allow-list", FAILED, "FEDORA_USER may not write in Fedora.", fix)
    if "unsupported digest" in said.lower():
        return Verdict("allow-list", OK, f"Fedora takes links to {settings.host}.")
    if "allowed" in said:
        return Verdict(
            "allow-list",
            FAILED,
            f"{settings.host} is not on Fedora's allow list ({said}).",
            f"Add the line {settings.host}/ to the file that fcrepo.external.content.allowed names,"
            " and restart Fedora.",
        )
    if "xternal" in said:
        return Verdict(
            "allow-list",
            FAILED,
            f"Fedora cannot read from {settings.host} ({said}).",
            "Start the server, with Fedora's address in REPOSITORY_FILESTORE_TRUSTED_NETWORKS.",
        )
    return Verdict(
        "allow-list", UNKNOWN, f"Fedora answers {reply.status} to a link.", "See its log."
    )


def check_gateways(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that a running gateway, with our settings, serves each container below FEDORA_URL."""
    registered = list(gateways.registrations(root))
    statuses = {
        registration: gateways.answer_of(registration, root.identify())
        for registration in registered
    }
    running = [registration for registration, status in statuses.items() if status]
    for gateway in running:
        status = statuses[gateway] or 0
        if fault := _fault_of(gateway, status, settings):
            fix = (
                f"If Fedora is down, start it. Otherwise: {_RESTART}" if status >= 500 else _RESTART
            )
            yield Verdict("gateway", FAILED, f"The gateway at {gateway.origin} {fault}.", fix)
            return
    url = settings.require_fedora_url()
    base = FedoraPath.listed(url)
    if serving := [registration for registration in running if registration.covers(base)]:
        yield Verdict("gateway", OK, f"The gateway at {serving[0].origin} serves all of {base}.")
    elif running:
        yield _check_each_container(settings, root, running)
    elif hidden := [registration for registration in registered if not registration.origin]:
        message = f"The gateway on {hidden[0].machine} cannot be reached from here."
        yield Verdict("gateway", UNKNOWN, message, "Start it, and run this on that machine.")
    else:
        where = f" One did at {registered[0].origin}." if registered else ""
        yield Verdict(
            "gateway",
            FAILED,
            f"No gateway serves {base}, so the application sees relinked files as empty.{where}",
            "Run `systemctl restart filestore-gateway`.",
        )


def _fault_of(gateway: Registration, status: int, settings: Settings) -> str | None:
    url = settings.require_fedora_url()
    # For all but the gateway itself, FEDORA_URL may name the gateway.
    if not any(
        _is_same_server(url, address) for address in (gateway.fedora_url, gateway.origin or "")
    ):
        return f"stands in front of another Fedora, {gateway.fedora_url}"
    if status >= 500:
        return f"answers {status}, as when it cannot reach Fedora"
    if not gateway.external_files:
        return "has REPOSITORY_EXTERNAL_FILES off, so uploads go into Fedora"
    if gateway.host != settings.host:
        return f"has another REPOSITORY_FILESTORE_HOST, {gateway.host}"
    return None


def _is_same_server(one: str, other: str) -> bool:
    names = [urlsplit(url).hostname or "" for url in (one, other)]
    is_same_host = names[0] == names[1] or {*addresses_of(names[0])} & {*addresses_of(names[1])}
    return port_of(one) == port_of(other) and bool(is_same_host)


def _check_each_container(settings: Settings, root: Root, running: list[Registration]) -> Verdict:
    """Judge gateways that each serve less than FEDORA_URL, such as one tenant of several."""
    fedora = connect(settings, _FEDORA_SECONDS, root)
    unserved = [str(fedora.base)]
    if any(
        FedoraPath.listed(registration.fedora_url).is_inside(fedora.base)
        for registration in running
    ):
        children = fedora.children(fedora.base)
        lacking = (
            path
            for path in children
            if not any(registration.covers(path) for registration in running)
        )
        unserved = list(map(str, islice(lacking, _MOST_NAMED)))
    if not unserved:
        return Verdict("gateway", OK, f"A gateway serves each container in {fedora.base}.")
    return Verdict(
        "gateway",
        FAILED,
        f"No gateway serves {', '.join(unserved)}. The one at {running[0].origin} has the"
        f" FEDORA_URL {running[0].fedora_url}.",
        _RESTART,
    )


def check_which_is_older(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that neither the store nor Fedora has gone back in time."""
    problems = list(islice(check_halves(settings, root), _MOST_NAMED + 1))
    for problem in problems[:_MOST_NAMED]:
        status = UNKNOWN if " is unknown." in problem.message else FAILED
        about = f"{problem.id}: " if problem.id else ""
        yield Verdict("halves", status, f"{about}{problem.message}")
    if len(problems) > _MOST_NAMED:
        more = "There are more. `filestore-migrate recover --dry-run` names them all."
        yield Verdict("halves", FAILED, more)
    if not problems:
        yield Verdict("halves", OK, "Nothing shows that the store or Fedora has gone back in time.")
