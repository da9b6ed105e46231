"""`filestore setup`: create a store, and write a site's configuration files."""

import os
import sys
import textwrap
from collections.abc import Callable
from dataclasses import asdict

import click

from filestore.cli.console import Console, command
from filestore.errors import ConfigurationError, FilestoreError
from filestore.inputs.config import DEFAULT_HOST, load_settings
from filestore.inputs.envfiles import is_setting, read_env_file
from filestore.setup import answers
from filestore.setup.directory import KEPT, WRITTEN, SetupDirectory
from filestore.setup.procedure import Choices, Result, set_up
from filestore.text import quantity

_STORE, _FEDORA = "REPOSITORY_FILESTORE", "FEDORA_URL"
_HOST, _REPLICAS = "REPOSITORY_FILESTORE_HOST", "REPOSITORY_FILESTORE_REPLICAS"
#: Each setting that a site needs, its option, its question and a usual answer.
_QUESTIONS = {
    _STORE: ("--store", "The directory for the store", "/srv/binaries"),
    _FEDORA: (
        "--fedora",
        "The application's container, at Fedora's private port",
        "http://127.0.0.1:8081/rest/prod",
    ),
    _HOST: ("--host", "The URL of the files, which Fedora records for good", DEFAULT_HOST),
    _REPLICAS: ("--replica", "A directory on another volume, or a bucket, for a second copy", None),
}


@command("setup")
@click.argument("path", metavar="DIR")
@click.option("--store", metavar="DIR", help=f"Default: {_STORE}.")
@click.option("--fedora", metavar="URL", help=f"Default: {_FEDORA}.")
@click.option("--no-fedora", is_flag=True, help="Set up a store that stands alone.")
@click.option("--host", metavar="URL", help=f"The public name. Default: {_HOST}.")
@click.option("--replica", metavar="DEST", multiple=True, help=f"Default: {_REPLICAS}.")
@click.option("--user", metavar="NAME", help="Whom the services run as. Default: filestore.")
@click.option("--listen", metavar="IP:PORT", help="The file server's. Default: 127.0.0.1:8000.")
@click.option(
    "--gateway",
    metavar="IP:PORT",
    help="Where the application finds Fedora. Default: 127.0.0.1:8080.",
)
@click.option("--container", is_flag=True, help="For compose.yaml: write only the settings.")
def setup(
    console: Console,
    *,
    path: str,
    store: str | None,
    fedora: str | None,
    no_fedora: bool,
    host: str | None,
    replica: tuple[str, ...],
    user: str | None,
    listen: str | None,
    gateway: str | None,
    container: bool,
) -> None:
    """Make the store, and write its settings, units and nginx files into DIR.

    It asks for what it is not given. A second run replaces no secret and no edit.
    """
    directory = SetupDirectory(path)
    given = {name: value for name, value in os.environ.items() if is_setting(name)}
    if env_file := click.get_current_context().meta.get("env_file"):
        given |= read_env_file(env_file)
    options = {_STORE: store, _FEDORA: fedora, _HOST: host, _REPLICAS: ",".join(replica)}
    given = {name: value for name, value in given.items() if value.strip()}
    given |= {name: value for name, value in options.items() if value}
    if no_fedora:
        given.pop(_FEDORA, None)
    if not os.path.lexists(directory.settings_file):
        needed = [name for name in _QUESTIONS if not (no_fedora and name == _FEDORA)]
        given = _ask([name for name in needed if name not in given], given, directory, console.warn)
    choices = Choices(user, listen, gateway, is_container=container)
    _report(console, directory, set_up(directory, given, choices))


def _ask(
    missing: list[str],
    given: dict[str, str],
    directory: SetupDirectory,
    warn: Callable[[str], None],
) -> dict[str, str]:
    """Ask for each missing setting at a terminal, until its answer works."""
    if missing and not sys.stdin.isatty():
        names = ", ".join(f"{name} (or {_QUESTIONS[name][0]})" for name in missing)
        raise ConfigurationError(f"There is no terminal at which to ask. Set {names}.")
    for name in missing:
        _, question, usual = _QUESTIONS[name]
        while name not in given:
            tried = given | {name: click.prompt(question, usual, err=True).strip()}
            try:
                given = _try_answer(name, tried, directory)
            except FilestoreError as error:
                warn(str(error))
    return given


def _try_answer(name: str, values: dict[str, str], directory: SetupDirectory) -> dict[str, str]:
    """Raise unless the answer works. Returns the settings, with any password for Fedora."""
    settings = load_settings(values)
    if name == _STORE:
        list(answers.try_store(settings, directory.path))
    elif name == _REPLICAS:
        list(answers.try_replicas(settings))
    elif name == _FEDORA:
        try:
            answers.reach_fedora(settings)
        except FilestoreError as error:
            if error.code not in ("credentials", "forbidden"):
                raise
            values["FEDORA_USER"] = click.prompt("Fedora's administrator", "fedoraAdmin", err=True)
            values["FEDORA_PASSWORD"] = click.prompt("Password", hide_input=True, err=True)
            answers.reach_fedora(load_settings(values))
    return values


def _report(console: Console, directory: SetupDirectory, result: Result) -> None:
    """Print what was written, and the steps that are left to do."""
    for warning in result.warnings:
        console.warn(f"Warning: {warning}")
    if console.as_json:
        console.say({"summary": asdict(result)})
        return
    written = [path for path, outcome in result.files.items() if outcome == WRITTEN]
    lines = [f"{result.root} is the store {result.store_id}."]
    if written:
        lines.append(f"Wrote {quantity(len(written), 'file')} in {directory.path}.")
    else:
        lines.append(f"Nothing was changed in {directory.path}.")
    lines += [
        f"{path} was edited, and is kept. To have it written anew, delete it."
        for path, outcome in result.files.items()
        if outcome == KEPT
    ]
    lines += ["", "What is left to do:"]
    wrapper = textwrap.TextWrapper(96, "", "   ", break_long_words=False, break_on_hyphens=False)
    for number, step in enumerate(result.steps, 1):
        lines += ["", *wrapper.wrap(f"{number}. {step.text}")]
        lines += [f"     {shell_command}" for shell_command in step.commands]
    for line in lines:
        console.say(None, line)
