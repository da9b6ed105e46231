import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import opened_index, say_transfers, workers_for
from filestore.errors import ConfigurationError, FilestoreError
from filestore.replicas import replicate as replication
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at


@command("replicate")
@click.argument("destination", metavar="[DEST]", required=False)
@click.option("--purge", is_flag=True, help="Destroy there what was purged here.")
@click.option("--new", is_flag=True, help="Start afresh where a replica has been lost.")
@parallelism
def replicate(
    console: Console,
    destination: str | None,
    purge: bool,
    new: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Send new versions to a replica; by default, to each one in the settings."""
    names = [destination] if destination else console.settings.replicas
    if not names:
        raise ConfigurationError(
            "There is no replica. Name one, or set REPOSITORY_FILESTORE_REPLICAS."
        )
    store, succeeded = DirectoryPlace(console.root), True
    with opened_index(console) as index:
        for replica in [replica_at(name, console.root) for name in names]:
            if new:
                index.forget_place(replica.name)
            results = replication.replicate(
                store, replica, index, workers_for(workers, scheduler, [replica]), purge
            )
            try:
                succeeded &= say_transfers(console, "sent", replica.name, results)
            except FilestoreError as error:
                if len(names) == 1:
                    raise
                console.warn(f"Error: {error}")
                succeeded = False
    return succeeded
