"""`filestore reindex`: rebuild the index from the store."""

from filestore.cli.console import Console, command
from filestore.errors import ConfigurationError, storage_errors
from filestore.fs import disk
from filestore.index.database import STORE, index_path
from filestore.inventory.tables import ALL_VERSIONS
from filestore.inventory.updating import require_whole
from filestore.text import quantity


@command("reindex")
def reindex(console: Console) -> None:
    """Read every object's records, and the fixity history, into the index."""
    try:
        with console.index() as index:
            index.check_integrity()
    except ConfigurationError as error:
        if error.code != "index-damaged":
            raise
        path = index_path(console.settings, console.root)
        with storage_errors("remove the damaged index"):
            for file_path in (f"{path}-journal", path):
                disk.remove(file_path)
    with console.inventory(ALL_VERSIONS) as view:
        sql = "SELECT count(*) FROM objects WHERE place = ?"
        [(count,)] = require_whole(view).execute(sql, (STORE,)).fetchall()
    console.say({"summary": {"objects": count}}, f"Indexed {quantity(count, 'object')}.")
