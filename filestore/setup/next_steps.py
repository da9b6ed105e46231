"""What is left to do, since `setup` writes only its directory and the store."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from filestore.fedora.server import Fedora
from filestore.inputs.config import Settings
from filestore.inputs.envfiles import USUAL_SETTINGS_FILE
from filestore.setup.answers import checks_links
from filestore.setup.installation import Installation
from filestore.setup.volumes import account_of, may_use

METRICS_TOKEN = "metrics-token"


@dataclass(frozen=True)
class Step:
    """One thing to do, and the commands that do it."""

    text: str
    commands: tuple[str, ...] = ()


def units_to_start(*, has_fedora: bool) -> list[str]:
    """Return the units that a site enables."""
    units = ["filestore.socket", "filestore.service", "filestore-follow.service"]
    units += ["filestore-audit.timer", "filestore-doctor.timer"]
    if has_fedora:
        units += ["filestore-gateway.socket", "filestore-gateway.service"]
    return units


def next_steps(
    settings: Settings, site: Installation, fedora: Fedora | None, *, is_container: bool
) -> Iterator[Step]:
    """Yield the steps in the order in which to take them."""
    path = site.settings_file
    if commands := tuple(permission_commands(settings, path, site.user)):
        yield Step(f"As root, let the services' user, {site.user}, reach its files.", commands)
    if not settings.notify:
        yield Step(f"Say who is told of trouble: set REPOSITORY_FILESTORE_NOTIFY in {path}.")
    if any("://" in name for name in settings.replicas):
        yield Step(f"Put the bucket's credentials, such as AWS_ACCESS_KEY_ID, in {path}.")
    if fedora and checks_links(fedora):
        yield Step(
            f"{fedora.name} checks each link. Add the line {settings.host}/ to the file that its"
            " property fcrepo.external.content.allowed names, and restart it."
        )
    if fedora:
        yield Step(
            "The application must reach Fedora only through the gateway. Close Fedora's own"
            f" address, {fedora.http.origin}, to all else. Then back Fedora up."
        )
    take_over = _with_containers if is_container else _with_systemd
    yield from take_over(site, has_fedora=bool(fedora))
    if settings.read_credentials:
        yield Step(
            "Give staff the user:password in REPOSITORY_FILESTORE_READ_CREDENTIALS, for the pages."
            f" Give Prometheus {os.path.dirname(path)}/{METRICS_TOKEN}, as its credentials_file."
        )


def _with_systemd(site: Installation, *, has_fedora: bool) -> Iterator[Step]:
    folder = shlex.quote(os.path.dirname(site.settings_file))
    gateway = f" The gateway listens at {site.gateway}." if has_fedora else ""
    yield Step(
        f"As root, install the units and start them.{gateway}",
        (
            f"cp {folder}/*.service {folder}/*.socket {folder}/*.timer /etc/systemd/system/",
            "systemctl daemon-reload",
            f"systemctl enable --now {' '.join(units_to_start(has_fedora=has_fedora))}",
        ),
    )
    if site.needs_nginx:
        certificate = " Check the certificate's two paths in it first." if site.uses_tls else ""
        link = f"ln -s {folder}/nginx.conf /etc/nginx/conf.d/filestore.conf"
        yield Step(
            f"Have nginx answer at {site.host}.{certificate}", (link, "systemctl reload nginx")
        )
    is_usual = site.settings_file == USUAL_SETTINGS_FILE
    option = "" if is_usual else f" --env-file {shlex.quote(site.settings_file)}"
    doctor = f"filestore doctor{option}"
    if has_fedora:
        # The timer relinks, so it must not begin before there is a second copy.
        timer = "systemctl enable --now filestore-metadata.timer"
        migrate = f"filestore-migrate all{option}"
        yield Step("Migrate, and check the site.", (migrate, timer, doctor))
    else:
        yield Step("Check the site.", (doctor,))


def _with_containers(site: Installation, *, has_fedora: bool) -> Iterator[Step]:
    inside = "docker compose exec filestore"
    migrate = [f"{inside} filestore-migrate all"] if has_fedora else []
    yield Step(
        "Start the containers, and check the site.",
        ("docker compose up --detach", *migrate, f"{inside} filestore doctor"),
    )


def permission_commands(settings: Settings, settings_file: str, user: str) -> Iterator[str]:
    """Yield the commands that would let the services' user reach what it cannot now."""
    account = account_of(user)
    if not account:
        yield f"useradd --system --user-group {user}"
    if not (account and may_use(account, settings_file, os.R_OK)):
        yield f"chgrp {account.pw_gid if account else user} {shlex.quote(settings_file)}"
        if not os.stat(settings_file).st_mode & 0o040:
            yield f"chmod 640 {shlex.quote(settings_file)}"
    folders = [settings.require_root(), *(name for name in settings.replicas if "://" not in name)]
    for folder in [*folders, *([os.path.dirname(settings.index)] if settings.index else [])]:
        if not os.path.exists(folder):
            # A replica that root makes would be root's, and the timers could not add to it.
            if not account or account.pw_uid != os.geteuid():
                yield f"install -d -o {user} {shlex.quote(folder)}"
        elif not (account and may_use(account, folder, os.W_OK | os.X_OK)):
            yield f"chown -R {user}: {shlex.quote(folder)}"
