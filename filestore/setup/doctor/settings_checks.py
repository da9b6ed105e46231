"""Checks of the settings: their file, their values, and who is told of trouble."""

import os
import shlex
from collections.abc import Iterator, Mapping

from filestore.errors import FilestoreError, missing_extra
from filestore.inputs.config import Settings, load_settings
from filestore.inputs.envfiles import is_setting, near_misses, read_as_systemd, read_env_file
from filestore.inventory import notices
from filestore.setup.doctor.verdicts import FAILED, NOTE, OK, Verdict
from filestore.store import had_secret
from filestore.store.root import Root
from filestore.web.access import Guard


def check_file(path: str, overriding: Mapping[str, str]) -> Iterator[Verdict]:
    """Check that systemd reads the file as we do, and that `overriding` does not differ from it."""
    faults = list(_faults_of_file(path, overriding))
    yield from (Verdict("settings", FAILED, *fault) for fault in faults)
    if not faults:
        yield Verdict("settings", OK, f"systemd reads {path} as we do, and others cannot read it.")


def _faults_of_file(path: str, overriding: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    as_we_read, as_systemd_reads = read_env_file(path), read_as_systemd(path)
    if as_systemd_reads is None:
        yield f"systemd cannot read {path}, which is not plain UTF-8.", "Save it as UTF-8."
    else:
        for name in sorted({*as_we_read, *as_systemd_reads}):
            if as_we_read.get(name, "") != as_systemd_reads.get(name, ""):
                does = "reads another value for" if name in as_systemd_reads else "does not see"
                yield (
                    f"systemd {does} {name} in {path}.",
                    f"Write it as {name}='value' on a line of its own, with no `export`, no comment"
                    " after it, and no byte order mark or backslash before it.",
                )
    for name, meant in near_misses(as_we_read):
        yield f"{path} sets {name}, which is not read.", f"Did you mean {meant}?"
    mode = os.stat(path).st_mode
    has_secret = any(
        as_we_read.get(name)
        for name in as_we_read
        if name.endswith(("SECRET", "PASSWORD", "CREDENTIALS"))
    )
    if mode & 0o002 or (mode & 0o004 and has_secret):
        yield (
            f"Any user may {'change' if mode & 0o002 else 'read the secrets in'} {path}.",
            f"Run `chmod 640 {shlex.quote(path)}`.",
        )
    written = load_settings(as_we_read)
    for name in filter(is_setting, overriding):
        if (
            name != "REPOSITORY_FILESTORE_TRIAL"
            and load_settings(as_we_read | {name: overriding[name]}) != written
        ):
            yield (
                f"This shell has another {name} than {path}, which the services read.",
                f"Run `unset {name}`, or change the file.",
            )


def check_values(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check for settings that are missing, or that undo each other."""
    if not settings.store_id:
        yield Verdict(
            "settings",
            FAILED,
            "REPOSITORY_FILESTORE_ID is not set, so an unmounted volume would start a new store.",
            "Set it to what `filestore init` prints.",
        )
    yield from check_exposure(settings, root)
    if settings.secrets and not (settings.read_credentials or settings.write_credentials):
        yield Verdict(
            "access",
            FAILED,
            "There is a secret but no credential, so staff and Prometheus are locked out.",
            "Set REPOSITORY_FILESTORE_READ_CREDENTIALS to staff:PASSWORD,TOKEN.",
        )
    yield _check_notice_urls(settings)


def check_exposure(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that files go into the store, and from there only to those who may read them."""
    if not settings.external_files:
        yield Verdict(
            "settings",
            FAILED,
            "REPOSITORY_EXTERNAL_FILES is off, so new files go into Fedora.",
            "Set it to true.",
        )
    yield _check_access(settings, root)


def _check_access(settings: Settings, root: Root) -> Verdict:
    try:
        Guard.validate(settings)
    except FilestoreError as error:
        return Verdict("access", FAILED, str(error))
    if not settings.secrets and settings.is_public:
        return Verdict("access", NOTE, "Every file is public, as REPOSITORY_FILESTORE_PUBLIC asks.")
    if not settings.secrets:
        effect = (
            "and this store has had one, so nothing is served"
            if had_secret.is_noted(root.path)
            else "so every file is served to anyone"
        )
        return Verdict(
            "access",
            FAILED,
            f"REPOSITORY_FILESTORE_SECRET is not set, {effect}.",
            "Set it. If every file is meant for everyone, set REPOSITORY_FILESTORE_PUBLIC=true.",
        )
    if everyone := [network for network in settings.trusted_networks if network.endswith("/0")]:
        return Verdict(
            "access",
            FAILED,
            f"REPOSITORY_FILESTORE_TRUSTED_NETWORKS has {everyone[0]}, which is everyone.",
            "Name only the addresses that may read every file.",
        )
    return Verdict("access", OK, "There is a secret, so access is controlled.")


def _check_notice_urls(settings: Settings) -> Verdict:
    if not settings.notify:
        return Verdict(
            "notices", NOTE, "No one is told of trouble.", "Set REPOSITORY_FILESTORE_NOTIFY."
        )
    try:
        import apprise
    except ImportError:
        return Verdict(
            "notices", FAILED, str(missing_extra("REPOSITORY_FILESTORE_NOTIFY", "notify"))
        )
    for position, url in enumerate(settings.notify, 1):
        if not apprise.Apprise().add(url):
            message = (
                f"URL {position} of REPOSITORY_FILESTORE_NOTIFY is not one that Apprise knows."
            )
            return Verdict("notices", FAILED, message, "Check how it is written.")
    return Verdict(
        "notices", OK, "Each URL is well formed.", "`filestore doctor --test-notice` sends to each."
    )


def send_test_notice(settings: Settings) -> Iterator[Verdict]:
    """Send a notice to each URL, and say whether it was taken."""
    if not settings.notify:
        yield Verdict(
            "notices", FAILED, "There is no one to tell.", "Set REPOSITORY_FILESTORE_NOTIFY."
        )
        return
    body = f"Notices about the store at {settings.root} reach you. Nothing need be done."
    failures = list(notices.send(settings.notify, "A test from filestore doctor", body))
    yield from (Verdict("notices", FAILED, failure) for failure in failures)
    if not failures:
        yield Verdict("notices", OK, "A test notice was sent to each URL.")
