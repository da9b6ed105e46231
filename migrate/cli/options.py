"""The options that several commands take."""

import os
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import click

from filestore.cli.console import options, parallelism
from filestore.errors import InputError
from filestore.fedora.http import DEFAULT_TIMEOUT
from migrate.results.logs import EVERYTHING, ids_in

_IDS_HELP = "Take ids or URLs from a list, a spreadsheet or an error log."
selection = options(
    click.argument("ids", metavar="[ID]...", nargs=-1),
    click.option("--ids", "id_file", metavar="FILE", help=_IDS_HELP),
    parallelism,
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Count what there is to do, and write nothing."
)
metadata_option = click.option(
    "--with-metadata", is_flag=True, help="Keep works, titles, order and rights in the bags too."
)
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(0.1, 86400),
    default=DEFAULT_TIMEOUT,
    show_default=True,
    metavar="SECONDS",
    help="How long Fedora may stay silent on a read. A write gets longer.",
)


class Selection(NamedTuple):
    """The objects that a command is to visit, and who does the work."""

    #: None stands for every object.
    ids: Iterable[str] | None
    workers: int | None
    scheduler: str | None


def selected(
    ids: Sequence[str], id_file: str | None, workers: int | None, scheduler: str | None
) -> Selection:
    """Make a Selection from the options of `selection`, checking any list of ids first."""
    if id_file is None:
        return Selection(ids or None, workers, scheduler)
    if os.path.isfile(id_file):
        # Read through once, so that a bad line stops us before any work is done.
        count = sum(1 for _ in ids_in(id_file))
        if EVERYTHING in ids_in(id_file):
            return Selection(None, workers, scheduler)
        if not count and not ids:
            raise InputError(f"{id_file} names no object. Put one id on each line.")
    return Selection(chain(ids, ids_in(id_file)), workers, scheduler)
