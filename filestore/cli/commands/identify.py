"""`filestore identify`: identify file formats with Siegfried."""

import time
from functools import partial

import click

from filestore.cli.console import Console, command, parallelism
from filestore.errors import FilestoreError
from filestore.index import records
from filestore.inventory import formats, overview, search
from filestore.inventory.tables import Database
from filestore.inventory.updating import require_whole
from filestore.parallel import Workers, cores
from filestore.store.lookup import find
from filestore.text import byte_size, quantity


@command("identify")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--again", is_flag=True, help="Identify all content anew, as after a newer PRONOM.")
@parallelism
def identify(
    console: Console,
    *,
    ids: tuple[str, ...],
    again: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Identify new content by PRONOM format, and name files that are not what they say."""
    if not scheduler:
        formats.require_siegfried()
    addresses = [find(console.root, object_id)[0].address for object_id in ids]
    with console.inventory() as view:
        total, contents = formats.unseen(require_whole(view), addresses, again=again)
        pool = Workers(min(workers or cores(), total or 1), True, scheduler, groups=True)
        results = pool.map(partial(formats.identify, console.root.path), contents)
        waiting: list[records.Record] = []
        saved = time.monotonic()
        failed = 0
        try:
            with console.progress("Identifying", total) as advance:
                for content, result in results:
                    if isinstance(result, FilestoreError):
                        failed += 1
                        record = {"id": content.id, "code": result.code, "message": str(result)}
                        console.say(record, *record.values())
                    else:
                        waiting.append(result)
                    if waiting and time.monotonic() - saved > 2:
                        records.append(console.root, records.FORMATS, waiting)
                        waiting, saved = [], time.monotonic()
                    advance()
        finally:
            if waiting:
                records.append(console.root, records.FORMATS, waiting)
    with console.inventory() as view:
        mismatched, unconfirmed = _say_mismatches(console, require_whole(view), addresses)
        shares = [] if ids else overview.by_format(view.database)
    if not console.as_json:
        for share in shares:
            console.say(
                None, share.key, share.label, quantity(share.files, "file"), byte_size(share.size)
            )
    format_totals = [
        {"format": row.key, "name": row.label, "files": row.files, "bytes": row.size}
        for row in shares
    ]
    counts = {
        "identified": total - failed,
        "failed": failed,
        "mismatched": mismatched,
        "unconfirmed": unconfirmed,
    }
    doubt = f" The format of {quantity(unconfirmed, 'file')} is unconfirmed." if unconfirmed else ""
    console.say(
        {"summary": counts | {"formats": format_totals}},
        f"Identified {quantity(total - failed, 'file' if again else 'new file')},"
        f" and {failed:,} failed."
        f" The name or type of {quantity(mismatched, 'file')} disagrees with the bytes.{doubt}",
    )
    return not failed


def _say_mismatches(console: Console, database: Database, addresses: list[str]) -> tuple[int, int]:
    """Name each mismatch. Returns their number, and that of the unconfirmed files."""
    count = unconfirmed = 0
    for file in search.find(database, search.Query(addresses=addresses)):
        record = formats.record_of(database, file.sha256) if file.sha256 else None
        message = record and formats.disagreement(file.name or "", file.mime_type or "", record)
        unconfirmed += bool(record and formats.is_unconfirmed(file.name or "", record))
        if message:
            count += 1
            fields = {name: getattr(file, name) for name in ("id", "version", "name", "format")}
            line = fields | {"code": "format-mismatch", "message": message}
            console.say(line, file.id, line["code"], f"{file.name} {message}")
    return count, unconfirmed
