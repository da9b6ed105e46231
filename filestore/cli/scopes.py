"""The options that limit a command to one collection, or to one Fedora container."""

import click

from filestore.cli.console import Console, options
from filestore.inventory.scope import Scope, container_key
from filestore.store.lookup import find

scope_options = options(
    click.option(
        "--collection", metavar="ID", help="Only this collection or work, and its contents."
    ),
    click.option(
        "--container", metavar="PATH", help="Only what came from below this Fedora container."
    ),
)


def scope_of(console: Console, collection: str | None, container: str | None) -> Scope:
    """Return the scope that `scope_options` describe. Raise if the collection does not exist."""
    return Scope(
        within=None if collection is None else find(console.root, collection)[0].address,
        container=None if container is None else container_key(container),
    )
