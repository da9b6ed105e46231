"""The migration's log, and its error log, which `retry` reads."""

import codecs
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from filestore import times
from filestore.errors import ConfigurationError
from filestore.fs import disk
from filestore.inputs.config import Settings
from filestore.inputs.idlists import read_ids
from filestore.store.root import Root
from filestore.text import first_line, printable, read_lines
from migrate.results.ledger import Ledger
from migrate.results.outcomes import STEPS, Outcome
from migrate.results.tables import temporary_table

#: In place of an id: the run stopped before it had seen every object.
EVERYTHING = "*"
_COMMAND = re.compile(r" \[retry: (.*)\]$")


class Logged(NamedTuple):
    """One line of the error log."""

    id: str
    step: str
    code: str
    message: str

    @property
    def command(self) -> str:
        """The command that failed, so that a retry of a copy never relinks."""
        match = _COMMAND.search(self.message)
        return match[1] if match else "run"


def _for_retry(message: str, command: str) -> str:
    return message if command == "run" else f"{message} [retry: {command}]"


def _line(*columns: object) -> str:
    return "\t".join(printable(str(column).replace("\\", "\\\\")) for column in columns) + "\n"


def _parse(line: str) -> Logged | None:
    columns = line.rstrip("\r\n").split("\t")
    if len(columns) < 4 or columns[1].strip() not in STEPS:
        return None
    escaped = (column.strip(" ") if number else column for number, column in enumerate(columns[:4]))
    try:
        return Logged(
            *(
                codecs.decode(text.encode("latin-1", "backslashreplace"), "unicode_escape")
                for text in escaped
            )
        )
    except UnicodeError:
        return Logged(*columns[:4])


def failures(path: str) -> Iterator[Logged]:
    """Yield the failures in an error log. One that does not exist has none."""
    if not disk.exists(path):
        return
    for line in read_lines(path):
        if logged := _parse(line):
            yield logged


def _in_the_ledger_alone(log: str, root: Root) -> Iterator[Logged]:
    """Yield the failures of runs from other directories, but none struck from this log."""
    this_log = os.path.abspath(log) if disk.exists(log) else None
    with temporary_table() as listed:
        for logged in failures(log):
            listed.setdefault(printable(logged.id))
        for entry in () if root.is_yet_to_be_created() else Ledger(root).failures():
            if entry.log != this_log and printable(entry.id) not in listed:
                yield Logged(*entry[:3], _for_retry(entry.message, entry.command))


def to_retry(log: str, root: Root) -> Iterator[Logged]:
    """Yield the failures that `retry` takes: the error log's, and then the ledger's others."""
    yield from failures(log)
    yield from _in_the_ledger_alone(log, root)


def open_failures(log: str, root: Root) -> Iterator[Logged]:
    """Yield what `retry` would take, less what a run from another directory has since resolved."""
    ledger = Ledger(root)
    with temporary_table() as failing:
        for entry in ledger.failures():
            failing.setdefault(entry.id)
        unknown = ledger.unknown(logged.id for logged in failures(log))
        for is_unknown, logged in zip(unknown, failures(log), strict=False):
            if is_unknown or logged.id in failing:
                yield logged
    yield from _in_the_ledger_alone(log, root)


def write_failures(path: str, lines: Iterable[Logged]) -> None:
    """Write an error log with these lines."""
    with open(path, "w", encoding="utf-8") as file:
        file.writelines(_line(*logged) for logged in lines)


def ids_in(path: str) -> Iterator[str]:
    """Yield the ids in a file, which is either an error log or a list."""
    is_log = _parse(first_line(path))
    return (logged.id for logged in failures(path)) if is_log else read_ids(path)


class Logs:
    """A run's log, its error log and the ledger, written together.

    Only a run's leading process writes. Lines are appended whole, so runs can share a log.
    """

    def __init__(
        self, settings: Settings, root: Root, command: str, open_ids: sqlite3.Connection
    ) -> None:
        self._log, self._errors = settings.migration_log, settings.migration_error_log
        self._root, self._command, self._ids = root, command, open_ids
        self.ledger = Ledger(root, command, os.path.abspath(self._errors))
        open_ids.execute("CREATE TABLE earlier (id TEXT PRIMARY KEY, resolved INTEGER)")
        open_ids.executemany(
            "INSERT OR IGNORE INTO earlier VALUES (?, NULL)",
            ((printable(logged.id),) for logged in failures(self._errors)),
        )
        for name, path in (
            ("REPOSITORY_MIGRATION_LOG", self._log),
            ("REPOSITORY_MIGRATION_ERROR_LOG", self._errors),
        ):
            try:
                _append(path, "")
            except OSError as error:
                raise ConfigurationError(
                    f"Cannot write the log {path}: {error.strerror}. Set {name}."
                ) from error

    def say(self, *columns: object) -> None:
        """Append a line to the log, after the time."""
        _append(self._log, _line(times.now(), *columns))

    def record(self, outcome: Outcome) -> None:
        """Write an outcome to the log and the ledger, and any failure to the error log."""
        for code, message in outcome.notes:
            self.say(outcome.id, code, message)
        if outcome.failure:
            step, code, message = outcome.failure
            self.say(outcome.id, outcome.result, step, code, message)
            with self._root.lock("error log"):
                _append(
                    self._errors, _line(outcome.id, step, code, _for_retry(message, self._command))
                )
        else:
            self.say(
                outcome.id, outcome.result, f"{outcome.versions} versions", f"{outcome.size} bytes"
            )
        self.ledger.enter(outcome)
        self._settle(outcome.id, is_resolved=not outcome.failure)
        if outcome.asked_as and outcome.asked_as != outcome.id:
            self.resolve(outcome.asked_as)

    def resolve(self, object_id: str) -> None:
        """Clear the failure of a name that has turned out to be no object, or another one."""
        self.ledger.resolve(object_id)
        self._settle(object_id, is_resolved=True)

    def _settle(self, object_id: str, *, is_resolved: bool) -> None:
        self._ids.execute(
            "UPDATE earlier SET resolved = ? WHERE id = ?", (is_resolved, printable(object_id))
        )

    def settle_walk(self) -> None:
        """Clear this command's earlier failures to list objects, now that it has seen them all."""
        for logged in failures(self._errors):
            if logged.step == "walk" and logged.command == self._command:
                self._ids.execute(
                    "UPDATE earlier SET resolved = 1 WHERE id = ? AND resolved IS NULL",
                    (printable(logged.id),),
                )

    def compact(self) -> None:
        """Leave one line for each object that still fails."""
        ids = self._ids
        ids.execute("DROP TABLE IF EXISTS lines")
        ids.execute("CREATE TABLE lines (id TEXT PRIMARY KEY, line TEXT)")
        with self._root.lock("error log"):
            if not os.path.isfile(self._errors):
                return
            for logged in failures(self._errors):
                ids.execute(
                    "INSERT OR REPLACE INTO lines VALUES (?, ?)",
                    (printable(logged.id), _line(*logged)),
                )
            target = os.path.realpath(self._errors)
            with open(f"{target}.new", "w", encoding="utf-8") as file:
                kept = (
                    "SELECT line FROM lines WHERE id NOT IN (SELECT id FROM earlier WHERE"
                    " resolved) ORDER BY rowid"
                )
                file.writelines(line for (line,) in ids.execute(kept))
            disk.publish(f"{target}.new", target)


def _append(path: str, line: str) -> None:
    with open(path, "ab", buffering=0) as file:
        file.write(line.encode())


@contextmanager
def open_logs(settings: Settings, root: Root, command: str) -> Iterator[Logs]:
    """Open the logs for one run. The error log is compacted before and after."""
    with closing(sqlite3.connect("")) as open_ids:
        logs = Logs(settings, root, command, open_ids)
        # A log that someone saved from a spreadsheet is made plain before we add to it.
        logs.compact()
        try:
            yield logs
        finally:
            logs.compact()
