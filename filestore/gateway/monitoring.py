"""The gateway's own two paths: its health, and its metrics for Prometheus."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from werkzeug.exceptions import MethodNotAllowed
from werkzeug.wrappers import Request as WsgiRequest

from filestore.errors import FedoraError, FilestoreError
from filestore.gateway.metrics import PREFIX
from filestore.gateway.shared import Gateway
from filestore.gateway.upstream import OwnCalls
from filestore.http.health import store_problem
from filestore.http.messages import Request, Response
from filestore.reconcile import marks
from filestore.store import holds
from filestore.web.access import Guard

#: An object that has been dirty for longer than this shows that the reconciler is behind.
BEHIND_SECONDS = 60
_FEDORA_SECONDS = 4


@dataclass(frozen=True)
class _Condition:
    """How the gateway's three parts are. Each is "ok", or one word for what is wrong."""

    fedora: str
    store: str
    reconciler: str
    #: None if the store cannot tell.
    dirty_objects: int | None = None
    oldest_dirty_seconds: float | None = None
    held_objects: int | None = None


def health(gateway: Gateway, request: Request) -> Response:
    """Answer 200 if all three parts are well, and else 503. Open to all, so it names no path."""
    _require_read(request)
    condition = _examine(gateway)
    parts = {name: getattr(condition, name) for name in ("store", "fedora", "reconciler")}
    failing = next((name for name, word in parts.items() if word != "ok"), None)
    summary = {"status": "ok"}
    if failing:
        cause = parts[failing] if failing == "store" else f"{failing}-{parts[failing]}"
        summary = {"status": "degraded" if failing == "reconciler" else "unavailable"}
        summary["cause"] = cause
    if condition.held_objects:
        summary["next"] = (
            "Fedora or the store has gone back in time. Run `filestore-migrate recover`."
        )
    headers = [("Content-Type", "application/json"), ("Cache-Control", "no-store")]
    return Response(503 if failing else 200, headers, json.dumps(summary | parts).encode() + b"\n")


def metrics(gateway: Gateway, request: Request) -> Response:
    """Answer Prometheus, if the client may read the file server. What is unknown is NaN."""
    _require_read(request)
    environ = {
        f"HTTP_{name.upper().replace('-', '_')}": value
        for name, value in request.headers.items()
        if "_" not in name
    }
    environ |= {"REMOTE_ADDR": request.client, "QUERY_STRING": request.target.partition("?")[2]}
    Guard(gateway.settings).check_read(WsgiRequest(environ), None)
    registry = CollectorRegistry()
    registry.register(gateway.metrics)
    registry.register(_Gauges(_examine(gateway)))
    headers = [("Content-Type", "text/plain; version=0.0.4; charset=utf-8")]
    return Response(200, [*headers, ("Cache-Control", "no-store")], generate_latest(registry))


ROUTES: dict[str, Callable[[Gateway, Request], Response]] = {
    "/filestore/health": health,
    "/filestore/metrics": metrics,
}


def _require_read(request: Request) -> None:
    if request.method not in ("GET", "HEAD"):
        raise MethodNotAllowed(["GET", "HEAD"])


def _examine(gateway: Gateway) -> _Condition:
    fedora, store = _fedora_condition(gateway), store_problem(gateway.root) or "ok"
    try:
        gateway.root.identify()
        backlog = marks.backlog(gateway.root)
        held_count = sum(1 for _ in holds.all_holds(gateway.root))
    except (FilestoreError, OSError):
        return _Condition(fedora, store, "unknown")
    oldest = backlog.oldest_seconds
    reconciler = "held" if held_count else "behind" if oldest > BEHIND_SECONDS else "ok"
    return _Condition(fedora, store, reconciler, backlog.count, oldest, held_count)


def _fedora_condition(gateway: Gateway) -> str:
    auth = gateway.settings.fedora_auth
    transport = OwnCalls(gateway.upstream, gateway.url, auth)
    transport.timeout = _FEDORA_SECONDS
    try:
        # With no FEDORA_USER, a refusal too shows that Fedora is there.
        transport.request("HEAD", f"{gateway.base.root}/", allow=() if auth else (401, 403))
    except FedoraError as error:
        return "refuses-credentials" if error.code in ("credentials", "forbidden") else "down"
    except FilestoreError:
        return "down"  # a servlet container whose Fedora failed to start answers 404
    return "ok"


@dataclass(frozen=True)
class _Gauges:
    condition: _Condition

    def collect(self) -> Iterator[Metric]:
        condition = self.condition
        for name, meaning, value in (
            ("fedora_up", "1 if Fedora answers.", condition.fedora == "ok"),
            ("store_up", "1 if the store is there and takes a write.", condition.store == "ok"),
            ("dirty_objects", "Objects whose bags are behind Fedora.", condition.dirty_objects),
            ("held_objects", "Objects that wait for a recovery.", condition.held_objects),
            (
                "oldest_dirty_seconds",
                "How long the first of them has been behind.",
                condition.oldest_dirty_seconds,
            ),
        ):
            yield GaugeMetricFamily(PREFIX + name, meaning, math.nan if value is None else value)
