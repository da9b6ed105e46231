"""Running several commands as the steps of one, under one count with the time left."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import click

from filestore.cli.console import Console
from filestore.errors import FilestoreError
from filestore.text import quantity

# The overall progress has this many ticks for each unit of a step's weight.
_TICKS = 1000


class Steps(Console):
    """The console of each step. It keeps their summaries, and turns their progress into one."""

    def __init__(self, console: Console) -> None:
        super().__init__(None, as_json=console.as_json)
        self.settings, self._console = console.settings, console
        self._summaries: list[dict[str, Any]] = []
        self._name, self._objects, self._count = "", 0, ""
        self._advance: Callable[[], None] | None = None
        self._ticks = self._first_tick = self._last_tick = 0

    def run(self, name: str, weight: int, command: click.Command, *words: str) -> "Ended":
        """Run a command as if these words were typed. Its weight is its share of the time."""
        self._name, self._summaries = name, []
        self._first_tick, self._last_tick = self._ticks, self._ticks + weight * _TICKS
        if not self.as_json:
            self._console.say(None, f"{name.capitalize()}...")
        with command.make_context(command.name, list(words), click.get_current_context()) as typed:
            assert command.callback
            succeeded = inspect.unwrap(command.callback)(self, **typed.params)
        self._move_to(self._last_tick)
        return Ended(succeeded is not False, self._summaries)

    @contextmanager
    def counting(self, objects: int, weight: int) -> Iterator[None]:
        """Show one progress for the steps inside, whose weights add up to `weight`."""
        self._objects, self._ticks = objects, 0
        with self._console.progress("all", weight * _TICKS, lambda: self._count) as self._advance:
            yield
        self._advance = None

    @contextmanager
    def progress(
        self, description: str, total: int | None = None, counted: Callable[[], str] | None = None
    ) -> Iterator[Callable[[], None]]:
        """Show a step's progress as its share of the overall one, where there is one."""
        if not self._advance:
            with self._console.progress(self._name, total, counted) as advance:
                yield advance
            return
        done = 0

        def advance_overall() -> None:
            nonlocal done
            done += 1
            so_far = counted() if counted else quantity(done, "object")
            self._count = f"{self._name}, {so_far} of {self._objects:,}"
            share = min(1, done / (total or self._objects or 1))
            self._move_to(self._first_tick + int(share * (self._last_tick - self._first_tick)))

        yield advance_overall

    def _move_to(self, tick: int) -> None:
        while self._advance and self._ticks < tick:
            self._ticks += 1
            self._advance()

    def say(self, record: object, *columns: object) -> None:
        """Print a step's line indented, and keep it if it is a summary."""
        if columns[1:2] == ("bytes-remain",):
            return  # `verify` names every memento, and the summary counts them
        if isinstance(record, dict) and "summary" in record:
            self._summaries.append(record["summary"])
            record = {"step": self._name, **record["summary"]}
        elif isinstance(record, dict):
            # Only the last line is a summary, and only what needs attention comes before it.
            if record.get("well") or not (columns or record.get("code") or record.get("notes")):
                return
            record = {"step": self._name, **record}
        first, *rest = columns or ("",)
        self._console.say(record, *([f"  {first}", *rest] if columns else ()))

    def warn(self, message: str) -> None:
        """Pass a warning on to the real console."""
        self._console.warn(message)

    def keep(self, line: str) -> None:
        """Pass on a line that is to be kept for a notice."""
        self._console.keep(line)


@dataclass(frozen=True)
class Ended:
    """How a step ended, and each summary that it gave."""

    succeeded: bool
    summaries: list[dict[str, Any]]

    def total(self, field: str) -> int:
        """Add up one figure of the summaries."""
        return sum(summary.get(field) or 0 for summary in self.summaries)

    def require_whole(self) -> None:
        """Raise if the step stopped before it had come to every object."""
        for summary in self.summaries:
            if reason := summary.get("stopped"):
                raise FilestoreError(f"{reason} Run `filestore-migrate all` again to go on.")
