"""What the two commands that run a server share."""

import os
import signal

import click

from filestore.cli.console import Console
from filestore.inputs.config import Settings

stop_timeout_option = click.option(
    "--stop-timeout",
    type=click.IntRange(1, 7 * 86400),
    default=600,
    show_default=True,
    metavar="SECONDS",
    help="After SIGTERM or SIGHUP, let the transfers in hand take this long.",
)


def reloadable_settings(console: Console) -> Settings:
    """Load a server's settings, and get ready for a SIGHUP that loads them again."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until the server can handle it
    settings = console.settings
    env_file = click.get_current_context().meta.get("env_file")
    if env_file and os.path.isfile(env_file):
        from filestore.inputs.envfiles import read_env_file

        # systemd puts the same file into the environment, where a line that is later deleted,
        # such as a credential, would outlive a reload.
        for name, value in read_env_file(env_file).items():
            if name.startswith(("REPOSITORY_", "FEDORA_")) and os.environ.get(name) == value:
                del os.environ[name]
    return settings
