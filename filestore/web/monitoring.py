"""Health, identity and Prometheus metrics."""

import shutil
from collections.abc import Iterator, Mapping

from flask import Response, jsonify

from filestore.errors import FilestoreError
from filestore.web.service import Service


def health(service: Service) -> tuple[Response, int]:
    """Open to all, so it says nothing about the store but whether it is there."""
    try:
        service.root.identify()
    except FilestoreError:
        return jsonify(status="unavailable"), 503
    return jsonify(status="ok"), 200


def identity(service: Service) -> Response:
    """How a migration makes sure that this host serves its store."""
    return jsonify(id=service.root.identify())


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
