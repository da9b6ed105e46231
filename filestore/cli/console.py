"""What every command shares: common options, output, and how errors end the program."""

import functools
import gc
import io
import json
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

from filestore import limits
from filestore.cli.progress import progress
from filestore.errors import FilestoreError, InputError, storage_error
from filestore.inputs.config import Settings, load_settings
from filestore.store.lookup import root_of
from filestore.store.root import Root
from filestore.text import printable, visible

if TYPE_CHECKING:
    from filestore.index.database import Index
    from filestore.inventory.updating import View

Function = TypeVar("Function", bound=Callable[..., Any])


def _for_terminal(text: str) -> str:
    return visible(printable(text))


class Console:
    """A command's settings and its output."""

    def __init__(self, env_file: str | None, *, as_json: bool) -> None:
        self._env_file, self.as_json = env_file, as_json
        # The start and the end of what was said, for a notice.
        self._first: list[str] = []
        self._last: deque[str] = deque(maxlen=5)
        self._line_count = 0

    @functools.cached_property
    def settings(self) -> Settings:
        """The settings: from the environment, with --env-file or the usual settings file."""
        if not (self._env_file or os.environ.get("REPOSITORY_FILESTORE")):
            from filestore.inputs.envfiles import read_env_file, usual_settings_file

            if usual := usual_settings_file(os.environ):
                settings = load_settings(read_env_file(usual) | dict(os.environ))
                limits.put_in_force(settings.lifted)
                return settings
        return load_settings(env_file=self._env_file)

    @functools.cached_property
    def root(self) -> Root:
        """The store that the settings name."""
        return root_of(self.settings)

    def say(self, record: object, *columns: object) -> None:
        """Print one result: the record as a JSON line, or else the columns, if any, as text."""
        text = "\t".join(_for_terminal(str(column)) for column in columns)
        if self.as_json:
            print(json.dumps(record))
        elif columns:
            print(text)
        if columns or (isinstance(record, dict) and "code" in record):
            self.keep(text or json.dumps(record))

    def warn(self, message: str) -> None:
        """Print a message on standard error, and keep it for a notice."""
        print(_for_terminal(message), file=sys.stderr)
        self.keep(_for_terminal(message))

    def keep(self, line: str) -> None:
        """Put a line in the notice, should one be sent."""
        self._line_count += 1
        (self._first if len(self._first) < 30 else self._last).append(line[:500])

    def notify(self, *further: str) -> None:
        """Send what was said since the last notice to those who want to hear of trouble."""
        left_out = self._line_count - len(self._first) - len(self._last)
        gap = [f"... and {left_out:,} more lines ..."] if left_out else []
        lines = [*self._first, *gap, *self._last, *map(_for_terminal, further)]
        if self.settings.notify:
            from filestore.inventory import notices

            sys.stdout.flush()
            subject = f"{click.get_current_context().command_path} met trouble"
            body = "\n".join([f"Store: {self.settings.root}", "", *lines])
            for failure in notices.send(self.settings.notify, subject, body):
                self.warn(f"A notice was not sent: {failure}")
        self._first, self._line_count = [], 0
        self._last.clear()

    @contextmanager
    def index(self) -> Iterator["Index"]:
        """Open the index, for writing.

        Each check that it is told of goes into the fixity history.
        """
        from filestore.index.database import index_path, open_index

        path = index_path(self.settings, self.root)
        with open_index(path, self.root.identify(), self.root) as index:
            yield index
        if index.unrecorded:
            self.warn(f"These checks are in the index, but not in the history. {index.unrecorded}")

    @contextmanager
    def inventory(self, reading: int | None = None) -> Iterator["View"]:
        """Bring the index up to date with the store, and open it."""
        from filestore.inventory.updating import Inventory

        with ExitStack() as opened:
            with self.progress("Indexing") as advance:
                inventory = Inventory(self.settings, self.root)
                view = opened.enter_context(inventory.current(advance, reading=reading))
            yield view

    def progress(
        self, description: str, total: int | None = None, counted: Callable[[], str] | None = None
    ) -> AbstractContextManager[Callable[[], None]]:
        """Show the count, the rate and the time left. Yields the function that counts one more."""
        return progress(description, total, counted)


def current_user() -> str | None:
    """Return the name of the user who runs the command, or None if they have none."""
    import getpass

    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return None


def options(*decorators: Callable[[Function], Function]) -> Callable[[Function], Function]:
    """Combine several click decorators into one."""
    return lambda function: functools.reduce(
        lambda decorated, decorator: decorator(decorated), reversed(decorators), function
    )


def _remember(context: click.Context, option: click.Parameter, value: object) -> None:
    """Keep a common option's value in the context, whether it came before or after the command."""
    if value:
        context.meta[str(option.name)] = value


_REMEMBERED: dict[str, Any] = {"expose_value": False, "callback": _remember}
_common = options(
    click.option("--env-file", metavar="FILE", help="Read settings from this file.", **_REMEMBERED),
    click.option("--json", is_flag=True, help="Print JSON lines.", **_REMEMBERED),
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
profile_option = click.option(
    "--profile", "profile_path", metavar="FILE", help="A BagIt Profile that the bag must meet."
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


def command(
    name: str, *, notify: bool = False, loads_settings: bool = True
) -> Callable[[Callable[..., bool | None]], click.Command]:
    """Make a command of a function that takes a Console first, and returns False on failure.

    With `notify`, failures and errors also go out as a notice. A function that reports on wrong
    settings loads them for itself.
    """

    def decorate(function: Callable[..., bool | None]) -> click.Command:
        @functools.wraps(function)
        def call(**arguments: object) -> None:
            context = click.get_current_context()
            console = Console(context.meta.get("env_file"), as_json=bool(context.meta.get("json")))
            is_noticed = notify and not arguments.get("dry_run")
            try:
                if loads_settings and context.meta.get("env_file"):
                    limits.put_in_force(console.settings.lifted)
                succeeded = function(console, **arguments)
            except Exception as error:
                # Someone who mistypes an argument, or closes a pipe, is there to see it.
                is_seen = (InputError, click.ClickException, click.Abort, BrokenPipeError)
                if is_noticed and not isinstance(error, is_seen):
                    with suppress(FilestoreError, OSError):  # the first error is the one to show
                        console.notify(f"Error: {error}")
                raise
            sys.stdout.flush()
            if succeeded is False:
                if is_noticed:
                    console.notify()
                context.exit(1)

        return click.command(name)(_common(call))

    return decorate


def run_program(program: click.Command) -> None:
    """Run a click program, and turn an expected error into a message and an exit status."""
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
        print(f"Error: {_for_terminal(str(error))}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            os._exit(error.exit_code)
        sys.exit(error.exit_code)
