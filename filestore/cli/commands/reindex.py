import os

from filestore.cli.console import Console, command
from filestore.cli.findings import opened_index
from filestore.errors import ConfigurationError
from filestore.fixity import audit as auditing
from filestore.inventory.index import index_path
from filestore.replicas.directory import DirectoryPlace
from filestore.text import quantity


@command("reindex")
def reindex(console: Console) -> None:
    """Rebuild the index from the disk."""
    try:
        with opened_index(console) as index:
            index.check_integrity()
    except ConfigurationError as error:
        if error.code != "index-damaged":
            raise
        os.unlink(index_path(console.settings, console.root))
    count = 0
    with opened_index(console) as index, console.progress("Indexing") as advance:
        for _ in auditing.reindex(DirectoryPlace(console.root), index):
            count += 1
            advance()
    console.say({"summary": {"objects": count}}, f"Indexed {quantity(count, 'object')}.")
