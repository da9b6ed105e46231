"""Health, identity and Prometheus metrics."""

import errno
import logging
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from functools import lru_cache

from flask import Response, jsonify

from filestore.errors import FilestoreError, storage_errors
from filestore.store import disk
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.text import printable
from filestore.web.service import Service

log = logging.getLogger("filestore")


def health(service: Service) -> tuple[Response, int]:
    """Open to all, so it names a cause and no path. The log has the rest."""
    try:
        service.identify()
        service.root.check_health()
        _write_to_disk(service.root, int(time.monotonic()))
    except FilestoreError as error:
        log.error("Unhealthy: %s", printable(str(error)))
        return jsonify(status="unavailable", cause=_cause_of(error)), 503
    return jsonify(status="ok"), 200


@lru_cache(8)
def _write_to_disk(root: Root, second: int) -> None:
    """The cache answers reads for a failing disk, so only a sync tells. One a second is enough."""
    if os.access(root.staging, os.W_OK):
        with storage_errors("write to the store"), staging_in(root) as staging:
            disk.sync([staging.write(staging.new_path(), b"?")])


def _cause_of(error: FilestoreError) -> str:
    if not isinstance(error.__cause__, OSError):
        return "no-store"
    if error.code == "disk-full":
        return error.code
    causes = {errno.EROFS: "read-only", errno.EACCES: "no-permission"}
    return causes.get(error.__cause__.errno or 0, "disk-failing")


def identity(service: Service) -> Response:
    """How a migration makes sure that this host serves its store."""
    return jsonify(id=service.identify())


def metrics(service: Service) -> Response:
    found = service.overview()
    migration = (found.migration or {}).get("counts", {})
    lines = [
        *_gauge("objects", "Objects in the store.", found.objects),
        *_gauge("bytes", "Payload bytes, each content counted once for each object.", found.size),
        *_gauge(
            "free_bytes",
            "Free space on the store's volume.",
            shutil.disk_usage(service.root.path).free,
        ),
        *_gauge("damaged_objects", "Objects whose last check found damage.", found.damaged),
        *_gauge("unreadable_objects", "Objects that could not be checked.", found.unreadable),
        *_gauge(
            "oldest_check_timestamp_seconds",
            "The oldest last check; 0 if none.",
            found.oldest_check or 0,
        ),
        *_gauge("fixity_age_objects", "Objects by the age of their last check.", found.ages, "age"),
        *_gauge(
            "replica_lag_objects",
            "Objects of which a replica lacks a version.",
            found.replica_lag,
            "replica",
        ),
        *_gauge("migration_objects", "Objects in the latest migration run.", migration, "result"),
    ]
    body = "".join(f"{line}\n" for line in lines).encode(errors="replace")
    return Response(body, content_type="text/plain; version=0.0.4; charset=utf-8")


def _gauge(
    name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
) -> Iterator[str]:
    yield f"# HELP filestore_{name} {meaning}"
    yield f"# TYPE filestore_{name} gauge"
    if not isinstance(values, Mapping):
        yield f"filestore_{name} {values}"
        return
    for key, value in values.items():
        escaped = key.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
        yield f'filestore_{name}{{{label}="{escaped}"}} {value}'
