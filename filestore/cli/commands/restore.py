"""`filestore restore`: bring objects back from a replica."""

import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import say_transfers, workers_for
from filestore.fixity import restore as restoring
from filestore.index.database import RESTORED, STORE, index_or_stand_in, index_path
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.store.lookup import locate


@command("restore", notify=True)
@click.argument("source")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--purged", is_flag=True, help="Bring back the named objects though they were purged."
)
@click.option("--afresh", is_flag=True, help="Take the replica's history for the named objects.")
@parallelism
def restore(
    console: Console,
    *,
    source: str,
    ids: tuple[str, ...],
    purged: bool,
    afresh: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Bring objects, or a whole store, back from a replica.

    Afterwards, or where an object has another history here, run `filestore-migrate recover`.
    """
    if (purged or afresh) and not ids:
        flag = "--purged" if purged else "--afresh"
        raise click.UsageError(f"{flag} needs the ids of the objects to bring back.")
    replica = replica_at(source, console.root)
    pool = workers_for(workers, scheduler, [replica])
    store = DirectoryPlace(console.root)
    is_new = restoring.prepare(replica, store, ids, afresh=afresh)
    with index_or_stand_in(index_path(console.settings, store.root), store.root) as index:
        if is_new:
            index.void(RESTORED, STORE)
        results = restoring.restore(replica, store, index, ids, pool, purged=purged, afresh=afresh)
        succeeded = say_transfers(console, "restored", replica.name, results, len(ids))
    for object_id in ids:
        if locate(console.root, object_id).is_purged():
            console.warn(f"{object_id} was purged, and stays so. Pass --purged to bring it back.")
            succeeded = False
    return succeeded
