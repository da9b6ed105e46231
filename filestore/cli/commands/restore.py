from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import say_transfers, workers_for
from filestore.inventory.index import STORE
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.replicas.restore import restore as bring_back
from filestore.replicas.transfer import Transferred
from filestore.store.lookup import locate


@command("restore", notify=True)
@click.argument("source")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--purged", is_flag=True, help="Bring back the named objects though they were purged."
)
@parallelism
def restore(
    console: Console,
    source: str,
    ids: tuple[str, ...],
    purged: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Bring objects, or a whole store, back from a replica."""
    if purged and not ids:
        raise click.UsageError("--purged needs the ids of the objects to bring back.")
    replica = replica_at(source, console.root)
    crew = workers_for(workers, scheduler, [replica])
    results = bring_back(replica, DirectoryPlace(console.root), ids, crew, purged)
    succeeded = say_transfers(
        console, "restored", replica.name, _recorded(console, results), len(ids)
    )
    for object_id in ids:
        if locate(console.root, object_id).is_purged():
            console.warn(f"{object_id} was purged, and stays so. Pass --purged to bring it back.")
            succeeded = False
    return succeeded


def _recorded(console: Console, results: Iterable[Transferred]) -> Iterator[Transferred]:
    """The index is opened only if a check was made, so that a lost one never stops a restore."""
    with ExitStack() as stack:
        index = None
        for result in results:
            if result.was_checked:
                index = index or stack.enter_context(console.index())
                index.checked(STORE, result.report)
            yield result
