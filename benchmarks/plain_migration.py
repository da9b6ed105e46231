"""The peer for the migration: the fewest calls that move a FileSet, storing nothing.

`python -m benchmarks.plain_migration FEDORA_URL` makes them from eight threads. Writes take turns,
since overlapping ones now and then jam Fedora 4 or lose a snapshot.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pyoxigraph
import requests

from filestore.store.address import address_of

_local, _writing = threading.local(), threading.Lock()


def _call(method: str, url: str, headers: dict[str, str] | None = None) -> requests.Response:
    if not hasattr(_local, "session"):
        _local.session = requests.Session()
        _local.session.trust_env = False
    with nullcontext() if method == "GET" else _writing:
        reply: requests.Response = _local.session.request(method, url, headers=headers, timeout=600)
    if reply.status_code != 404:
        reply.raise_for_status()
    return reply


def _read(url: str) -> list[tuple[str, str, str]]:
    """Subject, the predicate's last word, and object."""
    reply = _call("GET", url, {"Accept": "application/n-triples"})
    quads = pyoxigraph.parse(reply.content if reply.ok else b"", pyoxigraph.RdfFormat.N_TRIPLES)
    return [
        (
            getattr(q.subject, "value", ""),
            q.predicate.value.rpartition("#")[2],
            getattr(q.object, "value", ""),
        )
        for q in quads
    ]


def _children(url: str) -> list[str]:
    return [value for _, word, value in _read(url) if word == "contains"]


def _download(state: str) -> str:
    """Gives its name."""
    _call("GET", state)
    return next(value for _, word, value in _read(f"{state}/fcr:metadata") if word == "filename")


def _move(file_set: str) -> None:
    address = address_of(file_set.rpartition("/")[2])
    for binary in _children(f"{file_set}/files"):
        versions = f"{binary}/fcr:versions"
        dated = sorted((date, each) for each, word, date in _read(versions) if word == "created")
        snapshots = [each for _, each in dated if each.startswith(versions)]
        places = {
            each: f"{address}/{each.partition('/files/')[2]}" for each in snapshots or [binary]
        }
        names = {each: _download(each) for each in places}
        if len(snapshots) == 1:
            _call("POST", versions, {"Slug": "auto-placeholder"})
        for state, place in places.items():
            url = f"http://127.0.0.1/binaries/{place}/data/file"
            if snapshots:
                _call("DELETE", state)
            headers = {
                "Content-Type": f'message/external-body; access-type=URL; URL="{url}"',
                "Content-Disposition": f'attachment; filename="{names[state]}"',
            }
            _call("PUT", binary, headers)
            if snapshots:
                _call("POST", versions, {"Slug": state.rpartition("/")[2]})
        if len(snapshots) == 1:
            _call("DELETE", f"{versions}/auto-placeholder")


if __name__ == "__main__":
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(_move, _children(sys.argv[1])))
