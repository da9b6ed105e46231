"""The gateway's counters, in a piece of memory that all its workers share."""

import fcntl
import mmap
import os
import struct
import threading
import zlib
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, product

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from filestore.http.reloading import lasting_file

PREFIX = "filestore_gateway_"
KINDS = ("read", "download", "description", "snapshots", "fixity", "upload", "write")
#: Why an upload may go into Fedora, and not into the store.
REASONS = {
    "external-files-off": "REPOSITORY_EXTERNAL_FILES is off",
    "transaction": "it is part of a transaction",
    "no-type": "it has no valid Content-Type",
    "digest": "Fedora does not know its Digest",
    "outside": "it is outside FEDORA_URL, or its id belongs to another container",
    "ambiguous-path": "Fedora may respell its path or Slug",
    "purged": "the store has purged its id",
    "not-asked": "Fedora could not be asked for permission first",
}
_STATUSES = ("2xx", "3xx", "4xx", "5xx")
_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_HISTOGRAMS = {
    "request_duration_seconds": "Time from a request's headers until its answer begins.",
    "own_duration_seconds": "That time, less the wait for the client's body and for Fedora.",
}
_SERIES = (
    *product(["requests"], KINDS, _STATUSES),
    *product(_HISTOGRAMS, KINDS, [*range(len(_BOUNDS) + 1), "sum"]),
    *product(["uploads_to_fedora"], REASONS),
    ("stored_bytes",),
    ("stored_uploads",),
)
_POSITIONS = {series: position for position, series in enumerate(_SERIES)}


class Metrics:
    """Counters that last across workers and reloads. Make it before the workers are forked."""

    def __init__(self) -> None:
        # A release that counts other things starts afresh, in a file of its own.
        self._file = lasting_file("metrics", version=zlib.crc32(repr(_SERIES).encode()))
        size = len(_SERIES) * struct.calcsize("d")
        os.ftruncate(self._file, size)
        self._values = memoryview(mmap.mmap(self._file, size)).cast("d")
        self._thread_lock = threading.Lock()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with self._thread_lock:
            fcntl.lockf(self._file, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.lockf(self._file, fcntl.LOCK_UN)

    def _add(self, *amounts: tuple[tuple[object, ...], float]) -> None:
        with self._locked():
            for series, amount in amounts:
                self._values[_POSITIONS[series]] += amount

    def count_request(self, kind: str, status: int, seconds: float, own_seconds: float) -> None:
        """Count one answered request."""
        total, own = _HISTOGRAMS
        self._add(
            (("requests", kind, f"{status // 100}xx"), 1),
            ((total, kind, bisect_left(_BOUNDS, seconds)), 1),
            ((total, kind, "sum"), seconds),
            ((own, kind, bisect_left(_BOUNDS, own_seconds)), 1),
            ((own, kind, "sum"), own_seconds),
        )

    def count_stored(self, size: int) -> None:
        """Count one upload that went into the store."""
        self._add((("stored_bytes",), size), (("stored_uploads",), 1))

    def count_upload_to_fedora(self, reason: str) -> None:
        """Count one upload that went into Fedora, for one of REASONS."""
        self._add((("uploads_to_fedora", reason), 1))

    def collect(self) -> Iterator[Metric]:
        """Return the counters, as prometheus_client takes them."""
        with self._locked():
            values = dict(zip(_SERIES, self._values, strict=True))
        requests = CounterMetricFamily(
            f"{PREFIX}requests", "Requests answered.", labels=["kind", "status"]
        )
        for labels in product(KINDS, _STATUSES):
            requests.add_metric(labels, values[("requests", *labels)])
        yield requests
        bounds = [*map(str, map(float, _BOUNDS)), "+Inf"]
        for name, meaning in _HISTOGRAMS.items():
            histogram = HistogramMetricFamily(PREFIX + name, meaning, labels=["kind"])
            for kind in KINDS:
                counts = accumulate(values[name, kind, index] for index in range(len(bounds)))
                buckets = list(zip(bounds, counts, strict=True))
                histogram.add_metric([kind], buckets, values[name, kind, "sum"])
            yield histogram
        for name in ("bytes", "uploads"):
            meaning = f"{name.title()} that went into the store."
            yield CounterMetricFamily(f"{PREFIX}stored_{name}", meaning, values[f"stored_{name}",])
        passed_on = CounterMetricFamily(
            f"{PREFIX}uploads_to_fedora", "Uploads whose bytes went into Fedora.", labels=["reason"]
        )
        for reason in REASONS:
            passed_on.add_metric([reason], values["uploads_to_fedora", reason])
        yield passed_on
