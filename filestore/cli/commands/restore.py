import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import say_transfers, workers_for
from filestore.replicas import replicate as replication
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.store.lookup import locate


@command("restore")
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
    results = replication.restore(replica, DirectoryPlace(console.root), ids, crew, purged)
    succeeded = say_transfers(console, "restored", replica.name, results)
    for object_id in ids:
        if locate(console.root, object_id).is_purged():
            console.warn(f"{object_id} was purged, and stays so. Pass --purged to bring it back.")
            succeeded = False
    return succeeded
