"""Commands that read a store that no longer runs."""

import os
from collections.abc import Iterable
from functools import partial
from itertools import chain, islice
from typing import Any

import click

from filestore.cli.console import Console, command, options
from filestore.parallel import Workers, cores
from filestore.worktree.intake import refuse_overlap
from migrate.cli.leading import dry_run_option, follow, leading, selected, selection
from migrate.model import Outcome, SourceObject
from migrate.offline import rescue
from migrate.run import through_source

_source = options(click.argument("directory", metavar="DIR"), selection, dry_run_option)


def _rescue(
    console: Console,
    words: list[str],
    items: Iterable[SourceObject | Outcome],
    ids: tuple[str, ...],
    id_file: str | None,
    workers: int | None,
    scheduler: str | None,
    dry_run: bool,
) -> bool:
    chosen, root = selected(ids, id_file), console.root
    refuse_overlap(root, words[1])
    if not root.is_awaited():
        root.identify()
    # The first item is drawn now, so that the wrong kind of directory creates no store and no log.
    remaining = iter(items)
    items = chain(list(islice(remaining, 1)), remaining)
    crew = Workers(workers or 2 * cores(), processes=True, scheduler=scheduler, groups=True)
    with leading(console, words, root, crew, not dry_run) as run:
        outcomes = through_source(run, partial(rescue, console.settings, dry_run), items, chosen)
        return follow(console, run, outcomes, chosen is None)


@command("from-backup")
@_source
def from_backup(console: Console, directory: str, **choices: Any) -> bool:
    """Read a Fedora 4 fcr:backup directory; with FEDORA_URL set, only that container."""
    from migrate.sources.backup import read_backup

    items = read_backup(directory, console.settings.fedora_url)
    return _rescue(console, ["from-backup", os.path.abspath(directory)], items, **choices)


@command("from-foxml")
@_source
@click.option("--datastreams", metavar="DIR", help="The managed content, if it is not under DIR.")
def from_foxml(console: Console, directory: str, datastreams: str | None, **choices: Any) -> bool:
    """Read a Fedora 2 or 3 store (legacy or Akubra), or archive exports."""
    from migrate.sources.foxml import read_foxml

    ids = choices["ids"]
    if not datastreams and ids and os.path.isdir(ids[0]):
        datastreams, choices["ids"] = ids[0], ids[1:]
    words = [
        "from-foxml",
        os.path.abspath(directory),
        *(["--datastreams", os.path.abspath(datastreams)] if datastreams else []),
    ]
    return _rescue(console, words, read_foxml(directory, datastreams), **choices)


@command("from-boar")
@_source
def from_boar(console: Console, directory: str, **choices: Any) -> bool:
    """Read a Boar repository. Each session becomes an object."""
    from migrate.sources.boar import read_boar

    return _rescue(
        console, ["from-boar", os.path.abspath(directory)], read_boar(directory), **choices
    )
