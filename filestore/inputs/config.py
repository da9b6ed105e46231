"""Settings: read once from the environment or an env file, then passed in."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from filestore import limits
from filestore.errors import ConfigurationError, InputError
from filestore.text import parse_size

DEFAULT_HOST = "http://127.0.0.1:8000/binaries"
DEFAULT_MAX_UPLOAD = 100 * 2**30


@dataclass(frozen=True)
class Settings:
    """Every setting, checked and in its final form.

    docs/reference.md describes the variable behind each field.
    """

    root: str | None = None
    store_id: str | None = None
    host: str = DEFAULT_HOST
    external_files: bool = False
    fedora_url: str | None = None
    fedora_auth: tuple[str, str] | None = field(default=None, repr=False)
    migration_log: str = "migration.log"
    migration_error_log: str = "migration-errors.log"
    replicas: tuple[str, ...] = ()
    index: str | None = None
    secrets: tuple[str, ...] = field(default=(), repr=False)
    read_credentials: tuple[str, ...] = field(default=(), repr=False)
    write_credentials: tuple[str, ...] = field(default=(), repr=False)
    trusted_networks: tuple[str, ...] = ()
    trusted_proxies: tuple[str, ...] = ()
    cors_origins: tuple[str, ...] = ()
    max_upload: int = DEFAULT_MAX_UPLOAD
    notify: tuple[str, ...] = field(default=(), repr=False)
    #: The variables that lift a limit, with their values.
    lifted: tuple[tuple[str, str], ...] = ()
    #: Whether copies that share a volume count as separate ones, as when trying things out.
    is_trial: bool = False
    #: Whether every file is meant for everyone, so that no secret is needed.
    is_public: bool = False

    def require_root(self) -> str:
        """Return the store's path. Raises ConfigurationError if it is not set."""
        if not self.root:
            raise ConfigurationError(
                "REPOSITORY_FILESTORE is not set. Set it to the directory that holds the bags."
            )
        return self.root

    def require_fedora_url(self) -> str:
        """Return FEDORA_URL. Raises ConfigurationError if it is not set."""
        if not self.fedora_url:
            raise ConfigurationError(
                "FEDORA_URL is not set. Set it to the container that holds the application's"
                " objects, such as http://127.0.0.1:8080/rest/prod."
            )
        return self.fedora_url


def load_settings(
    environ: Mapping[str, str] | None = None, env_file: str | None = None
) -> Settings:
    """Read and check the settings. A file that is named wins over the environment."""
    values = dict(os.environ if environ is None else environ)
    if env_file:
        from filestore.inputs.envfiles import read_env_file

        values |= read_env_file(env_file)

    def text(name: str) -> str | None:
        return values.get(name, "").strip() or None

    def several(suffix: str) -> tuple[str, ...]:
        parts = (text(f"REPOSITORY_FILESTORE_{suffix}") or "").split(",")
        return tuple(part.strip() for part in parts if part.strip())

    def path(name: str) -> str | None:
        value = text(name)
        return value and os.path.abspath(os.path.expanduser(value))

    if text("REPOSITORY_FILESTORE_SECRET") and not several("SECRET"):
        raise ConfigurationError("REPOSITORY_FILESTORE_SECRET holds only commas. Give it a key.")
    user = text("FEDORA_USER")
    return Settings(
        root=path("REPOSITORY_FILESTORE"),
        store_id=text("REPOSITORY_FILESTORE_ID"),
        host=_url("REPOSITORY_FILESTORE_HOST", text("REPOSITORY_FILESTORE_HOST")) or DEFAULT_HOST,
        external_files=_switch("REPOSITORY_EXTERNAL_FILES", text("REPOSITORY_EXTERNAL_FILES")),
        is_trial=_switch("REPOSITORY_FILESTORE_TRIAL", text("REPOSITORY_FILESTORE_TRIAL")),
        is_public=_switch("REPOSITORY_FILESTORE_PUBLIC", text("REPOSITORY_FILESTORE_PUBLIC")),
        fedora_url=_url("FEDORA_URL", text("FEDORA_URL")),
        fedora_auth=(user, values.get("FEDORA_PASSWORD", "")) if user else None,
        migration_log=text("REPOSITORY_MIGRATION_LOG") or Settings.migration_log,
        migration_error_log=text("REPOSITORY_MIGRATION_ERROR_LOG") or Settings.migration_error_log,
        replicas=several("REPLICAS"),
        index=path("REPOSITORY_FILESTORE_INDEX"),
        secrets=several("SECRET"),
        read_credentials=several("READ_CREDENTIALS"),
        write_credentials=several("WRITE_CREDENTIALS"),
        trusted_networks=several("TRUSTED_NETWORKS"),
        trusted_proxies=several("TRUSTED_PROXIES"),
        cors_origins=several("CORS_ORIGINS"),
        max_upload=_upload_limit(text("REPOSITORY_FILESTORE_MAX_UPLOAD")),
        notify=_urls(text("REPOSITORY_FILESTORE_NOTIFY")),
        lifted=tuple(
            (name, values[name])
            for name in (limit.variable for limit in limits.ALL)
            if name and name in values
        ),
    )


def _urls(value: str | None) -> tuple[str, ...]:
    """Split a list of notification URLs.

    An Apprise URL may hold commas, so only one that comes before a scheme parts two.
    """
    return tuple(re.split(r"[\s,]+(?=[A-Za-z0-9]+://)", value.strip(", "))) if value else ()


def _switch(name: str, value: str | None) -> bool:
    word = "".join((value or "false").lower().split())
    if word not in ("true", "false"):
        raise ConfigurationError(f"{name} is {value!r}. Set it to true or false.")
    return word == "true"


def _upload_limit(value: str | None) -> int:
    try:
        return parse_size(value) if value else DEFAULT_MAX_UPLOAD
    except InputError as error:
        raise ConfigurationError(f"REPOSITORY_FILESTORE_MAX_UPLOAD: {error}") from error


def _url(name: str, value: str | None) -> str | None:
    """Return a URL without its final slash. Raises unless it is plain, and has no credentials."""
    if value is None:
        return None
    if "@" in value.partition("://")[2].partition("/")[0]:
        raise ConfigurationError(
            f"{name} holds credentials, which would reach logs and bags. Take them out;"
            " Fedora's belong in FEDORA_USER and FEDORA_PASSWORD."
        )
    try:
        parts = urlsplit(value)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not value.isascii() or any(c in '?#"<>\\' or c <= " " for c in value):
        raise ConfigurationError(
            f"{name} is {value!r}, which is not a plain http:// or https:// URL."
            " Write it like http://127.0.0.1:8080/path, with other characters percent-encoded."
        )
    return value.rstrip("/")
