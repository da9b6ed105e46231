"""Checking a whole site. No check changes anything."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from filestore.errors import FilestoreError, storage_error
from filestore.inputs.config import Settings
from filestore.inventory.retirement import is_fedora_retired
from filestore.setup.doctor import copies, fedora, file_server, settings_checks, store, units
from filestore.setup.doctor.verdicts import FAILED, OK, UNKNOWN, Verdict
from filestore.store.lookup import root_of
from filestore.store.root import Root

Check = Callable[[Settings, Root], Iterable[Verdict]]

_OF_THE_STORE: dict[str, Check] = {
    "filesystem": store.check_filesystem,
    "space": store.check_space,
    "replica": copies.check_replicas,
    "replication": copies.check_last_replication,
    "audit": copies.check_last_audit,
    "file-server": file_server.check_file_server,
}


def examine(settings: Settings, settings_file: str | None) -> Iterator[Verdict]:
    """Yield a verdict for each check of a site whose settings could be loaded."""
    root = root_of(settings)
    yield from settings_checks.check_values(settings, root)
    try:
        root.check_health()
    except FilestoreError as error:
        yield Verdict("store", FAILED, str(error))
        for name in (*_OF_THE_STORE, "gateway", "halves"):
            yield Verdict(name, UNKNOWN, "It cannot be checked without the store.")
        return
    yield Verdict("store", OK, f"{root.path} is the store {root.identify()}.")
    for name, check in _OF_THE_STORE.items():
        yield from attempt(name, check, settings, root)
    is_retired = is_fedora_retired(root)
    if is_retired:
        yield Verdict("fedora", OK, "Fedora is retired, so neither it nor a gateway is needed.")
    elif not settings.fedora_url:
        yield fedora.without_fedora(root)
    else:
        yield from attempt("fedora", fedora.check_fedora, settings, root)
        yield from attempt("gateway", fedora.check_gateways, settings, root)
    yield from attempt("halves", fedora.check_which_is_older, settings, root)
    if settings_file:
        has_fedora = bool(settings.fedora_url) and not is_retired
        yield from attempt(
            "units",
            lambda *_: units.check_units(settings, settings_file, has_fedora=has_fedora),
            settings,
            root,
        )


def obstacles_to_relinking(settings: Settings) -> Iterator[Verdict]:
    """Yield each failed check that would make it unsafe for Fedora to let go of its bytes."""
    settings.require_fedora_url()
    root = root_of(settings)
    root.check_health()
    checks: dict[str, Check] = {
        "settings": settings_checks.check_exposure,
        "replica": partial(copies.check_replicas, must_be_current=False),
        "file-server": file_server.check_file_server,
        "fedora": fedora.check_fedora,
        "gateway": fedora.check_gateways,
    }
    for name, check in checks.items():
        yield from (
            verdict for verdict in attempt(name, check, settings, root) if not verdict.passes
        )


def attempt(name: str, check: Check, settings: Settings, root: Root) -> Iterator[Verdict]:
    """Run one check. If it cannot finish, its answer is unknown, and the others still run."""
    try:
        yield from check(settings, root)
    except FilestoreError as error:
        yield Verdict(name, UNKNOWN, str(error))
    except OSError as error:
        yield Verdict(name, UNKNOWN, str(storage_error(error, "check this")))
