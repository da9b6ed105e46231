"""Whether a store's Fedora is retired, so that nothing should ask for it any more.

The fact lies among the store's records, which replicas carry and a restore brings back.
"""

from dataclasses import replace

from filestore import times
from filestore.index import records
from filestore.inputs.config import Settings
from filestore.store.root import Root

_KIND = "fedora"


def is_fedora_retired(root: Root) -> bool:
    """Whether `filestore retire fedora` was run, and has not been undone."""
    return _newest_record(root).get("retired") is True


def set_fedora_retired(root: Root, *, retired: bool, author: str | None = None) -> bool:
    """Record, durably, that Fedora is retired or is in use again. Returns whether it changed."""
    root.identify()  # raises if there is no store
    newest = _newest_record(root)
    if newest.get("retired", False) == retired:
        return False
    number = newest.get("number", 0) + 1
    record = {"number": number, "retired": retired, "time": times.now(), "author": author}
    records.append(root, _KIND, [record])
    return True


def without_retired_fedora(settings: Settings) -> Settings:
    """Return the settings, less FEDORA_URL if they write to a store whose Fedora is retired."""
    has_both = settings.fedora_url and settings.external_files
    if has_both and settings.root and is_fedora_retired(Root(settings.root)):
        return replace(settings, fedora_url=None)
    return settings


def _newest_record(root: Root) -> records.Record:
    """Return the record with the highest number, or an empty one.

    Records are numbered, since clocks go wrong and a restored store starts another file.
    """
    readable = (
        record
        for name in records.sizes(root, _KIND)
        for record, _ in records.read(root, _KIND, name, 0)
        if record and isinstance(record.get("number"), int)
    )
    return max(readable, key=lambda record: record["number"], default={})
