"""Searches and pages, in a store and in the same one grown to ten times its size.

The objects are real deposits, made in batches, and each has been audited.
"""

import random
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import requests

from benchmarks.measuring import FILESTORE, OBJECTS, alternate, compare, noids, row, run
from devtools.processes import file_server, free_port, local_settings
from filestore import Store
from filestore.digests import sha256_of

_SIZES = (OBJECTS // 10, OBJECTS)
_KINDS = ("scan {}.tif", "thesis-{}.pdf", "Résumé {}.txt", "photo_{}.jpg")


def _grow(store: Store, ids: list[str], first: int) -> None:
    dice = random.Random(first)
    with store.batch() as batch:
        for number, object_id in enumerate(ids[first:], first):
            batch.deposit(
                object_id, object_id.encode(), filename=dice.choice(_KINDS).format(number)
            )


def _visit(session: requests.Session, url: str, _: int) -> None:
    for _ in range(20):
        reply = session.get(url, timeout=60)
        if reply.status_code != 200 or "state is unknown" in reply.text or "NaN" in reply.text:
            raise RuntimeError(f"{url} gave no answer:\n{reply.text[-2000:]}")


def _seconds(work: Callable[[], object]) -> str:
    started = time.perf_counter()
    work()
    return f"{time.perf_counter() - started:.3g} s"


def searches(folder: Path) -> None:
    ids, root, held = noids(_SIZES[-1]), folder / "store", 0
    indexes = {}
    for count in _SIZES:
        _grow(Store(root), ids[:count], held)
        if not held:
            with Store(root).change("book") as change:
                change.set_members(ids[:2000])
        held, settings = count, {"REPOSITORY_FILESTORE": root}
        run(FILESTORE, "audit", settings=settings)
        row(
            f"reindex {count:,} objects",
            _seconds(partial(run, FILESTORE, "reindex", settings=settings)),
        )
        row(
            f"health, {count:,} objects",
            _seconds(partial(run, FILESTORE, "health", settings=settings)),
        )
        index = root / ".filestore/index.sqlite"
        row(f"the index of {count:,} objects", f"{index.stat().st_size / 10**6:.0f} MB")
        indexes[count] = root if count == _SIZES[-1] else _linked_copy(root, folder / "small")
    _compare(folder, indexes, ids[77])


def _linked_copy(root: Path, copy: Path) -> Path:
    """The store as it is now, so that both sizes can be measured in turn."""
    run("cp", "-al", root, copy)
    for name in (".filestore", ".filestore-records"):
        shutil.rmtree(copy / name)
        shutil.copytree(root / name, copy / name, symlinks=True)
    return copy


def _compare(folder: Path, roots: dict[int, Path], object_id: str) -> None:
    digest, peer = sha256_of(object_id.encode()), f"{_SIZES[0]:,} objects"
    stores = {"ours": roots[_SIZES[-1]], peer: roots[_SIZES[0]]}
    for words in ([object_id], ["--name", "*[ _-]77.*"], ["--digest", digest]):
        seconds = alternate(
            {
                name: lambda _, root=root, words=words: run(
                    FILESTORE, "find", *words, settings={"REPOSITORY_FILESTORE": root}
                )
                for name, root in stores.items()
            }
        )
        compare(f"find {words[0] if words[1:] else 'WORD'}", seconds, peer, at_most=2)
    pages = {
        "overview": "/",
        "metrics": "/metrics",
        "browse": "/objects",
        "a common word": "/objects?q=resume",
        "a rare word": f"/objects?q={object_id[:-1]}",
        "a checksum": f"/objects?q={digest}",
        "a common pattern": "/objects?name=*.tif",
        "a rare pattern": "/objects?name=*777.pdf",
        "type and date": "/objects?type=image/tiff&since=2020",
        "damage": "/damage",
        "an object": f"/objects/{object_id}",
        "a work": "/objects/book?page=7",
    }
    with ExitStack() as stack:
        session, urls = stack.enter_context(requests.Session()), {}
        for name, root in stores.items():
            port = free_port()
            stack.enter_context(
                file_server(folder, local_settings(root, port), port, "--workers", 1)
            )
            urls[name] = f"http://127.0.0.1:{port}"
        for label, path in pages.items():
            seconds = alternate(
                {name: partial(_visit, session, url + path) for name, url in urls.items()}
            )
            each = {name: [1000 * total / 20 for total in runs] for name, runs in seconds.items()}
            compare(f"page: {label}", each, peer, at_most=2, unit="ms")
