"""`filestore replicate`: copy new versions to replicas, once or continuously."""

import math
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import say_transfer, say_transfers, workers_for
from filestore.errors import ConfigurationError, FilestoreError
from filestore.index.database import STORE, Index
from filestore.inventory import erasure, last_runs
from filestore.replicas import registry
from filestore.replicas import replicate as replication
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.follow import POLL_SECONDS, Follower
from filestore.replicas.kinds import replica_at
from filestore.text import byte_size, quantity


@command("replicate", notify=True)
@click.argument("destination", metavar="[DEST]", required=False)
@click.option("--changed", is_flag=True, help="Look only at what the change log names.")
@click.option("--follow", is_flag=True, help="As --changed, and go on until stopped.")
@click.option("--purge", is_flag=True, help="Destroy there what was purged here.")
@click.option("--new", is_flag=True, help="Start afresh where a replica has been lost.")
@click.option("--forget", is_flag=True, help="Stop counting DEST as a replica. Deletes nothing.")
@parallelism
def replicate(
    console: Console,
    *,
    destination: str | None,
    changed: bool,
    follow: bool,
    purge: bool,
    new: bool,
    forget: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Send new versions to a replica; by default, to each one in the settings."""
    if forget and (not destination or changed or follow or purge or new):
        raise click.UsageError("--forget takes the replica's name, and no other option.")
    names = [destination] if destination else console.settings.replicas
    if not names:
        raise ConfigurationError(
            "There is no replica. Name one, or set REPOSITORY_FILESTORE_REPLICAS."
        )
    store = DirectoryPlace(console.root)
    succeeded = True
    replicas = [replica_at(name, console.root) for name in names]
    with console.index() as index:
        if forget:
            return _forget(console, index, replicas[0].name)
        if new:
            for replica in replicas:
                registry.forget(console.root, index, replica.name)
        known = registry.known(console.root, index)
        for replica in replicas:
            if replica.is_local and replica.name not in known:
                _warn_if_on_the_same_volume(console, replica.name)
        pools = [(place, workers_for(workers, scheduler, [place])) for place in replicas]
        if follow:
            runs = (
                replication.Replication(store, target, index, pool, purge=purge)
                for target, pool in pools
            )
            return _follow(console, [*map(Follower, runs)])
        total = 0 if changed else index.count_before(STORE, math.inf)
        for replica, pool in pools:
            results = replication.replicate(
                store, replica, index, pool, purge=purge, only_changed=changed and not new
            )
            try:
                send = partial(say_transfers, console, "sent", replica.name, results, total)
                succeeded &= last_runs.recorded(index, last_runs.REPLICATION, replica.name, send)
                if purge and replica.is_local:
                    erasure.erase_from_replica(replica.name, index.purged_in(replica.name))
            except FilestoreError as error:
                if len(names) == 1:
                    raise
                console.warn(f"Error: {error}")
                succeeded = False
    return succeeded


def _warn_if_on_the_same_volume(console: Console, directory: str) -> None:
    with suppress(OSError):
        nearest = next(filter(Path.exists, [Path(directory), *Path(directory).parents]))
        if nearest.stat().st_dev == Path(console.root.path).stat().st_dev:
            console.warn(
                f"Warning: {directory} is on the store's own volume, so one failure can take both."
                " Is the replica's volume mounted?"
            )


def _forget(console: Console, index: Index, name: str) -> bool:
    if name not in (known := registry.known(console.root, index)):
        raise click.UsageError(f"{name} is not a replica. Those are: {', '.join(known) or 'none'}.")
    registry.forget(console.root, index, name)
    console.say({"replica": name, "forgotten": True}, f"{name} no longer counts as a replica.")
    return True


def _follow(console: Console, followers: Sequence[Follower]) -> bool:
    """Replicate changes until interrupted. Return whether nothing that failed is still unsent."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        while True:
            for follower in followers:
                troubles = follower.troubles
                has_lost = _send_changes(console, follower)
                if has_lost or follower.troubles - troubles:
                    console.notify()
            time.sleep(POLL_SECONDS)
    return not any(follower.troubles for follower in followers)


def _send_changes(console: Console, follower: Follower) -> bool:
    """Send one replica what has changed, and return whether it was found to have lost anything."""
    has_lost = False
    try:
        for result in follower.turn():
            report = result.report
            say_transfer(console, follower.name, result)
            has_lost |= result.was_lost
            if result.versions:
                amounts = {"versions": result.versions, "bytes": result.sent}
                console.say(
                    {"replica": follower.name, "id": report.id, **amounts},
                    f"{follower.name}: sent {quantity(result.versions, 'version')}"
                    f" of {report.id} ({byte_size(result.sent)}).",
                )
    except FilestoreError as error:
        if isinstance(error, ConfigurationError) and not follower.has_begun:
            raise
        console.warn(f"Error: {error}")
    sys.stdout.flush()
    return has_lost
