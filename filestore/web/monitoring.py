"""Health, identity and Prometheus metrics."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

from flask import Response, jsonify

from filestore.errors import FilestoreError
from filestore.http.health import store_problem
from filestore.inventory.overview import Overview, Place
from filestore.inventory.reachability import SAME_VOLUME, Problem
from filestore.web.service import Service, UnknownError

# Each gauge's meaning, its label if it has one, and its value.
_FIGURES: dict[str, tuple[str, str, Callable[[Overview], object]]] = {
    "objects": ("Objects in the store.", "", lambda found: found.objects),
    "bytes": ("Payload bytes, each content once for each object.", "", lambda found: found.size),
    "damaged_objects": (
        "Objects whose last check found damage.",
        "",
        lambda found: found.store.damaged,
    ),
    "unreadable_objects": (
        "Objects that could not be checked.",
        "",
        lambda found: found.store.unreadable,
    ),
    "oldest_check_timestamp_seconds": (
        "The oldest last check; 0 if none.",
        "",
        lambda found: found.store.oldest_check or 0,
    ),
    "fixity_age_objects": (
        "Objects by the age of their last check.",
        "age",
        lambda found: found.store.ages,
    ),
    "good_copies_objects": (
        "Objects by their current, good copies.",
        "copies",
        lambda found: found.copies,
    ),
}
_REPLICA_FIGURES: dict[str, tuple[str, Callable[[Place], int]]] = {
    "up": ("1 if a replica answers and passes a spot check.", lambda each: int(_is_up(each))),
    "lag_objects": ("Objects of which a replica lacks a version.", lambda each: each.lag),
    "damaged_objects": ("Objects found damaged in a replica.", lambda each: each.damaged),
    "unreadable_objects": (
        "Objects that could not be checked there.",
        lambda each: each.unreadable,
    ),
    "good_objects": (
        "Objects that are current and found good there.",
        lambda each: each.states["good"],
    ),
}


def _is_up(replica: Place) -> bool:
    problem = replica.problem
    return not problem or (isinstance(problem, Problem) and problem.state == SAME_VOLUME)


def health(service: Service) -> tuple[Response, int]:
    """Open to all, so it names a cause and no path. The log has the rest."""
    with suppress(FilestoreError):  # `store_problem` meets it again, and names it
        service.identify()
    if cause := store_problem(service.root):
        return jsonify(status="unavailable", cause=cause), 503
    return jsonify(status="ok"), 200


def identity(service: Service) -> Response:
    """How a migration makes sure that this host serves its store."""
    return jsonify(id=service.identify())


def metrics(service: Service) -> Response:
    """What the index cannot vouch for is NaN, or has no sample, and is never 0."""
    found = None
    with suppress(UnknownError), service.view() as (database, gap):
        found = None if gap else service.overview(database)
    free, migration = shutil.disk_usage(service.root.path).free, service.migration() or {}
    lines = [
        *_gauge("index_up", "1 if the index is sound and level with the store.", int(bool(found))),
        *_gauge("free_bytes", "Free space on the store's volume.", free),
        *_gauge(
            "migration_objects", "Objects in the migration.", migration.get("counts", {}), "result"
        ),
    ]
    for name, (meaning, label, measure) in _FIGURES.items():
        lines += _gauge(name, meaning, measure(found) if found else {} if label else "NaN", label)
    for name, (meaning, of_replica) in _REPLICA_FIGURES.items():
        values = {each.name: of_replica(each) for each in (found.replicas if found else ())}
        lines += _gauge(f"replica_{name}", meaning, values, "replica")
    body = "".join(f"{line}\n" for line in lines).encode(errors="replace")
    return Response(body, content_type="text/plain; version=0.0.4; charset=utf-8")


def _gauge(name: str, meaning: str, values: object, label: str = "") -> Iterator[str]:
    yield f"# HELP filestore_{name} {meaning}"
    yield f"# TYPE filestore_{name} gauge"
    if not isinstance(values, Mapping):
        yield f"filestore_{name} {values}"
        return
    for key, value in values.items():
        escaped = str(key).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
        yield f'filestore_{name}{{{label}="{escaped}"}} {value}'
