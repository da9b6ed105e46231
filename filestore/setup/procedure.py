"""Setting a site up: try each answer, make the store, and write the files."""

import os
import pwd
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from filestore.errors import InputError
from filestore.fedora.server import Fedora
from filestore.inputs.config import Settings, load_settings
from filestore.inputs.envfiles import is_setting, read_env_file
from filestore.inventory.retirement import is_fedora_retired
from filestore.setup import answers
from filestore.setup.directory import UNCHANGED, SetupDirectory, note_settings_file
from filestore.setup.installation import (
    DEFAULT_GATEWAY,
    DEFAULT_USER,
    installation_for,
)
from filestore.setup.next_steps import METRICS_TOKEN, Step, next_steps
from filestore.setup.rendering import SETTINGS_FILE, render_settings, render_site_files
from filestore.setup.volumes import account_of
from filestore.store import had_secret
from filestore.store.lookup import root_of
from filestore.web.access import Guard

_PREFIX = "REPOSITORY_FILESTORE"


@dataclass(frozen=True)
class Choices:
    """How the services are run. The first three default to what the last run was told."""

    user: str | None = None
    listen: str | None = None
    gateway: str | None = None
    #: Whether containers run the services, so that neither systemd nor nginx is there.
    is_container: bool = False


@dataclass(frozen=True)
class Result:
    """What a run did, and what is left to do."""

    root: str
    store_id: str
    #: What became of each file, by its path.
    files: dict[str, str]
    warnings: list[str]
    steps: list[Step]


def set_up(directory: SetupDirectory, given: Mapping[str, str], choices: Choices) -> Result:
    """Set a site up from the given settings, or from the directory's own file if it has one.

    Nothing is written until every answer has been tried.
    """
    is_first_run = not os.path.lexists(directory.settings_file)
    values = _completed(given) if is_first_run else read_env_file(directory.settings_file)
    settings = load_settings(values)
    Guard.validate(settings)
    root, earlier = root_of(settings), directory.manifest
    user = choices.user or earlier.user or _usual_user(root.path)
    listen = choices.listen or earlier.listen
    gateway = choices.gateway or earlier.gateway or DEFAULT_GATEWAY
    site = installation_for(settings, directory.settings_file, user, listen, gateway)

    warnings = [*answers.try_store(settings, directory.path), *answers.try_replicas(settings)]
    fedora = None
    if settings.fedora_url and not is_fedora_retired(root):
        fedora = answers.reach_fedora(settings)
        warnings += answers.try_container(fedora)
    warnings += answers.try_addresses(settings, site)
    if is_first_run:
        is_proxied = site.needs_nginx and not choices.is_container
        values = _trusted(settings, fedora, is_proxied=is_proxied) | values
        render_settings(values)  # a value that no file can hold stops us here
        if had_secret.is_noted(root.path) and not given.get(f"{_PREFIX}_SECRET"):
            warnings.append("This store had another secret. The URLs signed with it will not work.")
    else:
        warnings += _unused(given, values, directory.settings_file)

    directory.create()
    account = account_of(user)
    if account and root.is_yet_to_be_created() and os.geteuid() == 0:
        os.makedirs(root.path, exist_ok=True)
        os.chown(root.path, account.pw_uid, account.pw_gid)
    root.open_for_writing()
    group = account.pw_gid if account else None
    results = {SETTINGS_FILE: UNCHANGED}
    if is_first_run:
        text = render_settings(values | {f"{_PREFIX}_ID": root.identify()})
        results[SETTINGS_FILE] = directory.write_private(SETTINGS_FILE, text, group)
    if token := next(
        (credential for credential in settings.read_credentials if ":" not in credential), None
    ):
        results[METRICS_TOKEN] = directory.write_private(METRICS_TOKEN, f"{token}\n", group)
    if not choices.is_container:
        for name, text in render_site_files(site).items():
            results[name] = directory.write_generated(name, text)
    directory.save_manifest(user, listen, gateway)
    note_settings_file(root, directory.settings_file)
    if settings.secrets:
        had_secret.note(root)
    files = {f"{directory.path}/{name}": result for name, result in results.items()}
    steps = list(next_steps(load_settings(values), site, fedora, is_container=choices.is_container))
    return Result(root.path, root.identify(), files, warnings, steps)


def _completed(given: Mapping[str, str]) -> dict[str, str]:
    """The given settings with whole paths, and a secret and credentials where none is given."""
    values = {name: value for name, value in given.items() if is_setting(name) and value.strip()}
    settings = load_settings(values)
    values[_PREFIX] = settings.require_root()
    if settings.index:
        values[f"{_PREFIX}_INDEX"] = settings.index
    replicas = [
        name if "://" in name else os.path.abspath(os.path.expanduser(name))
        for name in settings.replicas
    ]
    if any("," in name for name in replicas):
        raise InputError("A replica's path cannot hold a comma. Choose another directory.")
    values[f"{_PREFIX}_REPLICAS"] = ",".join(replicas)
    values.setdefault("REPOSITORY_EXTERNAL_FILES", "true")
    if not settings.is_public:
        values.setdefault(f"{_PREFIX}_SECRET", secrets.token_hex(32))
        credentials = list(settings.read_credentials)
        if not any(":" in credential for credential in credentials):
            credentials.append(f"staff:{secrets.token_hex(12)}")
        if all(":" in credential for credential in credentials):
            credentials.append(secrets.token_hex(24))
        values[f"{_PREFIX}_READ_CREDENTIALS"] = ",".join(credentials)
    return values


def _trusted(settings: Settings, fedora: Fedora | None, *, is_proxied: bool) -> dict[str, str]:
    """Fedora 5 and 6 look at each link without credentials, so their address must be trusted."""
    if not (settings.secrets and fedora and answers.checks_links(fedora)):
        return {}
    addresses = answers.addresses_of(urlsplit(settings.require_fedora_url()).hostname or "")
    trusted = {f"{_PREFIX}_TRUSTED_NETWORKS": ",".join(addresses)}
    return trusted | ({f"{_PREFIX}_TRUSTED_PROXIES": "127.0.0.1"} if is_proxied else {})


def _unused(given: Mapping[str, str], values: Mapping[str, str], path: str) -> list[str]:
    """A warning for each setting that was given, and that the file has otherwise."""
    asked, written = load_settings({**values, **given}), load_settings(values)
    return [
        f"{path} is kept as it is, so the {name} that you gave is not used. Change it there."
        for name in sorted(given)
        if asked != written and load_settings({**values, name: given[name]}) != written
    ]


def _usual_user(store: str) -> str:
    """Return the store's owner, or else whoever runs this, but never root."""
    owner = os.stat(store).st_uid if os.path.exists(store) else 0
    with suppress(KeyError):
        if number := owner or os.geteuid():
            return pwd.getpwuid(number).pw_name
    return DEFAULT_USER
