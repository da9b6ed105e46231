"""The `from-...` commands, one for each file of `migrate.sources` that has a `read`."""

import importlib
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import click

from filestore.cli.console import Console, command, options
from filestore.parallel import Workers, cores
from filestore.worktree.intake import refuse_overlap
from migrate import procedures
from migrate.cli.options import dry_run_option, metadata_option, selected, selection
from migrate.cli.reporting import leading, report_run
from migrate.runner.attempts import SourceProcedure, attempt_offline
from migrate.runner.run import through_source
from migrate.steps.copy_together import copy_together

_COMMON = ("ids", "id_file", "workers", "scheduler")
_COPY = SourceProcedure(procedures.copy_offline, copy_together)
_DRY_RUN = SourceProcedure(procedures.dry_run_offline)


def _source(name: str, summary: str, *own_options: Callable[..., Any]) -> click.Command:
    """Make the `from-NAME` command for one kind of source.

    Its own options, each a flag or a path, go to its `read` by name.
    """

    def from_source(
        console: Console, directory: str, *, dry_run: bool, **source_options: Any
    ) -> bool:
        common = {key: source_options.pop(key) for key in _COMMON}
        if (
            source_options.get("datastreams", "") is None
            and common["ids"]
            and os.path.isdir(common["ids"][0])
        ):
            source_options["datastreams"], *common["ids"] = common["ids"]  # given without its flag
        source, root = importlib.import_module(f"migrate.sources.{name}"), console.root
        items = source.read(directory, console.settings, **source_options)
        chosen = selected(**common)
        words = [f"from-{name}", os.path.abspath(directory)]
        for key, value in source_options.items():
            if value:
                flag = f"--{key.replace('_', '-')}"
                words += [flag] if value is True else [flag, os.path.abspath(value)]
        refuse_overlap(root, words[1])
        if not root.is_yet_to_be_created():
            root.identify()
        # The total is drawn now, so that the wrong kind of directory creates no store or log.
        total = next(items).objects
        work = partial(attempt_offline, _DRY_RUN if dry_run else _COPY, console.settings)
        workers = Workers(
            chosen.workers or 2 * cores(), processes=True, scheduler=chosen.scheduler, groups=True
        )
        with leading(console, words, root, workers, writes=not dry_run) as run:
            run.total = total if chosen.ids is None else None
            outcomes = through_source(run, work, items, chosen.ids)
            return report_run(console, run, outcomes, is_whole=chosen.ids is None)

    from_source.__doc__, place = summary, click.argument("directory", metavar="DIR")
    with_options = options(place, selection, dry_run_option, *own_options)
    return command(f"from-{name}", notify=True)(with_options(from_source))


_DATASTREAMS = click.option(
    "--datastreams", metavar="DIR", help="The managed content, if it is not under DIR."
)
_ACCEPT_UNPROVED = click.option(
    "--accept-unproved", is_flag=True, help="Take a file that has no digest and not its SIZE."
)
from_backup = _source(
    "backup",
    "Read a Fedora 4 fcr:backup directory; with FEDORA_URL set, only that container.",
    metadata_option,
)
from_foxml = _source(
    "foxml",
    "Read a Fedora 2 or 3 store (legacy or Akubra), or archive exports.",
    _DATASTREAMS,
    _ACCEPT_UNPROVED,
    metadata_option,
)
from_boar = _source("boar", "Read a Boar repository. Each session becomes an object.")
