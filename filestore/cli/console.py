"""What every command shares: common options, output, and how errors end the program."""

import functools
import gc
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from filestore.config import Settings, load_settings
from filestore.errors import FilestoreError, storage_error
from filestore.store.lookup import root_of
from filestore.store.root import Root
from filestore.text import printable

Function = TypeVar("Function", bound=Callable[..., Any])


class Console:
    """A command's settings and its output."""

    def __init__(self, env_file: str | None, as_json: bool) -> None:
        self._env_file, self.as_json = env_file, as_json

    @functools.cached_property
    def settings(self) -> Settings:
        return load_settings(env_file=self._env_file)

    @functools.cached_property
    def root(self) -> Root:
        return root_of(self.settings)

    def say(self, record: object, *columns: object) -> None:
        """One result: the record as a JSON line, or else the columns, if any, as a line of text."""
        if self.as_json:
            print(json.dumps(record))
        elif columns:
            print("\t".join(printable(str(column)) for column in columns))

    def warn(self, message: str) -> None:
        print(printable(message), file=sys.stderr)

    @contextmanager
    def progress(self, description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """A bar, if someone is watching. Yields the function that counts one more."""
        if not sys.stderr.isatty():
            yield lambda: None
            return
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True, soft_wrap=True, highlight=False),
            auto_refresh=False,  # no thread, so that workers can be forked
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )
        with bar:
            task, drawn = bar.add_task(description, total=total), 0.0

            def advance() -> None:
                nonlocal drawn
                bar.advance(task)
                if time.monotonic() - drawn > 0.1:
                    bar.refresh()
                    drawn = time.monotonic()

            bar.refresh()
            yield advance


def current_user() -> str | None:
    import getpass

    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return None


def options(*decorators: Callable[[Function], Function]) -> Callable[[Function], Function]:
    """Several click decorators as one."""
    return lambda function: functools.reduce(
        lambda f, each: each(f), reversed(decorators), function
    )


def _remember(context: click.Context, option: click.Parameter, value: object) -> None:
    if value:
        context.meta[str(option.name)] = value


_KEPT: dict[str, Any] = {"expose_value": False, "callback": _remember}
_common = options(
    click.option("--env-file", metavar="FILE", help="Read settings from this file.", **_KEPT),
    click.option("--json", is_flag=True, help="Print JSON lines.", **_KEPT),
)
group_options = options(_common, click.version_option(package_name="bagit-filestore"))
NUMBER = click.IntRange(min=1)
version_option = click.option(
    "--version", "number", type=NUMBER, metavar="N", help="Default: the newest."
)
role_option = click.option("--role", help="Choose the file by its role. Default: the original.")
limit_option = click.option(
    "--max-unpacked",
    default="20GiB",
    show_default=True,
    metavar="SIZE",
    help="How far an archive may expand.",
)
authorship = options(
    click.option("-m", "--message", help="Why the change was made."),
    click.option("--author", default=current_user, help="Default: your user name."),
)
parallelism = options(
    click.option(
        "--workers", type=click.IntRange(1, 256), metavar="N", help="Objects in hand at once."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
)


def command(name: str) -> Callable[[Callable[..., bool | None]], click.Command]:
    """A command whose function is given a Console first, and returns False if it met failures."""

    def decorate(function: Callable[..., bool | None]) -> click.Command:
        @functools.wraps(function)
        def call(**arguments: object) -> None:
            context = click.get_current_context()
            console = Console(context.meta.get("env_file"), bool(context.meta.get("json")))
            succeeded = function(console, **arguments)
            sys.stdout.flush()
            if succeeded is False:
                context.exit(1)

        return click.command(name)(_common(call))

    return decorate


def run_program(program: click.Command) -> None:
    gc.set_threshold(50_000)  # records make many small objects, and next to no cycles
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            program.main(prog_name=program.name)
        except OSError as error:
            raise storage_error(error, "finish") from error
    except FilestoreError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            os._exit(error.exit_code)
        sys.exit(error.exit_code)
