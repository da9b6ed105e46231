"""The peers for the migration: the fewest calls that move a FileSet, with or without a bag.

`python -m benchmarks.plain_migration FEDORA_URL [DIRECTORY]` goes one at a time, through a
temporary file and `make_bag`, and never syncs. With no directory it makes the same calls from
eight threads, and stores nothing.
"""

import hashlib
import shutil
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bagit
import pyoxigraph
import requests

from filestore.address import address_of

_local = threading.local()
_local.overlaps = False


def _call(method: str, url: str, headers: dict[str, str] | None = None) -> requests.Response:
    if not hasattr(_local, "session"):
        _local.session = requests.Session()
        _local.session.trust_env = False
    reply: requests.Response = _local.session.request(method, url, headers=headers, timeout=600)
    # Fedora now and then refuses a write that overlaps another. The peer need not mend that.
    if not reply.ok and method != "GET" and _local.overlaps:
        print(f"The peer's {method} was refused: {reply.text[:200]!r}", file=sys.stderr)
    elif reply.status_code != 404:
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


def _copy(state: str, bag: Path | None) -> str:
    description = {word: value for _, word, value in _read(f"{state}/fcr:metadata")}
    content = _call("GET", state).content
    if bag:
        bag.mkdir(parents=True)
        with tempfile.NamedTemporaryFile(buffering=0) as temporary:
            temporary.write(content)
            shutil.copy(temporary.name, bag / "file")
        bagit.make_bag(str(bag), checksums=["sha256"])
        digest = hashlib.sha1((bag / "data/file").read_bytes()).hexdigest()
        if description["hasMessageDigest"] != f"urn:sha1:{digest}":
            raise RuntimeError(f"{state} does not match its digest")
    return description["filename"]


def _move(file_set: str, directory: Path | None) -> None:
    address = address_of(file_set.rpartition("/")[2])
    for binary in _children(f"{file_set}/files"):
        versions = f"{binary}/fcr:versions"
        dated = sorted((date, each) for each, word, date in _read(versions) if word == "created")
        snapshots = [each for _, each in dated if each.startswith(versions)]
        places = {
            each: f"{address}/{each.partition('/files/')[2]}" for each in snapshots or [binary]
        }
        names = {
            each: _copy(each, directory and directory / place) for each, place in places.items()
        }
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


def main(base: str, directory: str | None = None) -> None:
    def start_thread() -> None:
        _local.overlaps = not directory

    with ThreadPoolExecutor(1 if directory else 8, initializer=start_thread) as pool:
        list(
            pool.map(
                lambda each: _move(each, Path(directory) if directory else None), _children(base)
            )
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
