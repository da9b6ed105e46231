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
    "objects": ("Objects in the store.", "", lambda figures: figures.objects),
    "bytes": (
        "Payload bytes, each content once for each object.",
        "",
        lambda figures: figures.size,
    ),
    "damaged_objects": (
        "Objects whose last check found damage.",
        "",
        lambda figures: figures.store.damaged,
    ),
    "unreadable_objects": (
        "Objects that could not be checked.",
        "",
        lambda figures: figures.store.unreadable,
    ),
    "oldest_check_timestamp_seconds": (
        "The oldest last check; 0 if none.",
        "",
        lambda figures: figures.store.oldest_check or 0,
    ),
    "fixity_age_objects": (
        "Objects by the age of their last check.",
        "age",
        lambda figures: figures.store.ages,
    ),
    "good_copies_objects": (
        "Objects by their current, good copies.",
        "copies",
        lambda figures: figures.copies,
    ),
}
_REPLICA_FIGURES: dict[str, tuple[str, Callable[[Place], int]]] = {
    "up": ("1 if a replica answers and passes a spot check.", lambda replica: int(_is_up(replica))),
    "lag_objects": ("Objects of which a replica lacks a version.", lambda replica: replica.lag),
    "damaged_objects": ("Objects found damaged in a replica.", lambda replica: replica.damaged),
    "unreadable_objects": (
        "Objects that could not be checked there.",
        lambda replica: replica.unreadable,
    ),
    "good_objects": (
        "Objects that are current and found good there.",
        lambda replica: replica.states["good"],
    ),
}


def _is_up(replica: Place) -> bool:
    problem = replica.problem
    return not problem or (isinstance(problem, Problem) and problem.state == SAME_VOLUME)


def health(service: Service) -> tuple[Response, int]:
    """Answer whether the store can be served.

    This route is open to all, so it names a cause and no path. The log has the rest.
    """
    with suppress(FilestoreError):  # `store_problem` meets it again, and names it
        service.identify()
    if cause := store_problem(service.root):
        return jsonify(status="unavailable", cause=cause), 503
    return jsonify(status="ok"), 200


def identity(service: Service) -> Response:
    """Answer with the store's id, by which a migration makes sure that this host serves it."""
    return jsonify(id=service.identify())


def metrics(service: Service) -> Response:
    """Answer with the store's figures, in Prometheus's text format.

    What the index cannot vouch for is NaN, or has no sample, and is never 0.
    """
    figures = None
    with suppress(UnknownError), service.view() as (database, gap):
        figures = None if gap else service.overview(database)
    free = shutil.disk_usage(service.root.path).free
    migration = service.migration() or {}
    lines = [
        *_gauge(
            "index_up", "1 if the index is sound and level with the store.", int(bool(figures))
        ),
        *_gauge("free_bytes", "Free space on the store's volume.", free),
        *_gauge(
            "migration_objects", "Objects in the migration.", migration.get("counts", {}), "result"
        ),
    ]
    for name, (meaning, label, measure) in _FIGURES.items():
        unknown: object = {} if label else "NaN"
        lines += _gauge(name, meaning, measure(figures) if figures else unknown, label)
    for name, (meaning, of_replica) in _REPLICA_FIGURES.items():
        values = {
            replica.name: of_replica(replica) for replica in (figures.replicas if figures else ())
        }
        lines += _gauge(f"replica_{name}", meaning, values, "replica")
    body = "".join(f"{line}\n" for line in lines).encode(errors="replace")
    return Response(body, content_type="text/plain; version=0.0.4; charset=utf-8")


def _gauge(name: str, meaning: str, values: object, label: str = "") -> Iterator[str]:
    """Yield one gauge's lines: a single sample, or one for each key of a mapping."""
    yield f"# HELP filestore_{name} {meaning}"
    yield f"# TYPE filestore_{name} gauge"
    if not isinstance(values, Mapping):
        yield f"filestore_{name} {values}"
        return
    for key, value in values.items():
        escaped = str(key).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
        yield f'filestore_{name}{{{label}="{escaped}"}} {value}'
