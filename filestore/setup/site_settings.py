"""Finding a site's settings, for the commands that follow `filestore setup`."""

import os
from collections.abc import Mapping
from contextlib import suppress

from filestore.errors import FilestoreError
from filestore.inputs.config import Settings, load_settings
from filestore.inputs.envfiles import read_env_file, usual_settings_file
from filestore.setup.directory import noted_settings_file
from filestore.store.root import Root

_STORE = "REPOSITORY_FILESTORE"


def find_settings_file(environ: Mapping[str, str]) -> str | None:
    """Return the file that `setup` wrote for the environment's store, or else the usual one."""
    if not (store := environ.get(_STORE, "").strip()):
        return usual_settings_file(environ)
    root = Root(os.path.expanduser(store))
    path = noted_settings_file(root)
    # A copied store still names the original's settings file, so a file that is for another store
    # is ignored. An unreadable file is for the caller to report.
    with suppress(FilestoreError):
        if path and os.path.realpath(read_env_file(path).get(_STORE, "")) != os.path.realpath(
            root.path
        ):
            return None
    return path


def load_site_settings(environ: Mapping[str, str], env_file: str | None) -> Settings:
    """Load the settings. In order of precedence: `env_file`, the environment, a found file."""
    if not env_file and (found_file := find_settings_file(environ)):
        return load_settings(read_env_file(found_file) | dict(environ))
    return load_settings(environ, env_file)
