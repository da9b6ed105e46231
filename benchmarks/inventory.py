"""Searches and pages, in a store and in the same one grown to ten times its size.

The objects are real deposits, made in batches, and each has been audited. For the pages of
collections, which need 100,000, only those that a page can read are on the disk.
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
from filestore.fs.digests import sha256_of
from filestore.inputs.config import load_settings
from filestore.inventory import structure, tables, totals
from filestore.inventory.descriptions import describe
from filestore.inventory.updating import Inventory
from filestore.store.address import address_of
from filestore.store.lookup import root_of

_SIZES = (OBJECTS // 10, OBJECTS)
_AMONG, _LARGE, _SMALL, _ON_A_PAGE = 100_000, 10_000, 100, 60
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


def collections(folder: Path) -> None:
    """The page of a collection of 10,000 beside that of a collection of 100, among 100,000 objects.

    There is a pair that lists its members, and a pair whose members name them, as Hyrax's do.
    """
    root, port, ids = folder / "store", free_port(), sorted(noids(_AMONG))
    settings = local_settings(root, port) | {"REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "token"}
    members = {"large": ids[:_LARGE], "small": ids[-_SMALL:]}
    store = Store(root)
    for size, listed in members.items():
        for object_id in listed[:_ON_A_PAGE]:
            with store.change(object_id) as change:
                change.add("page.txt", object_id.encode(), role="original")
                change.set_metadata(_metadata(object_id, [f"named-{size}"]))
        for kind in ("listing", "named"):
            with store.change(f"{kind}-{size}") as change:
                change.set_metadata(_metadata(size, []) | {"model": "Collection"})
                change.set_members(listed if kind == "listing" else [])
    run(FILESTORE, "audit", settings=settings)
    _enter_in_the_index_only(settings, ids, members)
    with file_server(folder, settings, port, "--workers", 1), requests.Session() as session:
        for visitor, token in (("staff", "Bearer token"), ("a stranger", "")):
            session.headers["Authorization"] = token
            for kind in ("listing", "named"):
                urls = {size: f"http://127.0.0.1:{port}/objects/{kind}-{size}" for size in members}
                if f"{_LARGE + 1:,} objects" not in session.get(urls["large"], timeout=60).text:
                    raise RuntimeError("The large collection does not show all its members.")
                peer = f"one of {_SMALL}"
                seconds = alternate(
                    {
                        "ours": partial(_visit, session, urls["large"]),
                        peer: partial(_visit, session, urls["small"]),
                    }
                )
                each = {name: [1000 * t / 20 for t in runs] for name, runs in seconds.items()}
                how = "that lists its members" if kind == "listing" else "that its members name"
                work = f"page: a collection of {_LARGE:,} {how}, for {visitor}"
                compare(work, each, peer, at_most=3, unit="ms")


def _metadata(title: str, member_of: list[str], access: str = "public") -> dict[str, object]:
    return {"title": [title], "access": access, "member_of": member_of}


def _enter_in_the_index_only(
    settings: dict[str, str], ids: list[str], members: dict[str, list[str]]
) -> None:
    """Give the index copies of one real object's rows. A tenth of the rest are restricted."""
    loaded = load_settings(settings)
    collection_of = {each: f"named-{size}" for size, listed in members.items() for each in listed}
    real = {each for listed in members.values() for each in listed[:_ON_A_PAGE]}
    model, addresses = address_of(ids[0]), []
    with Inventory(loaded, root_of(loaded)).current() as (database, _), tables.writing(database):
        for number, object_id in enumerate(each for each in ids if each not in real):
            addresses.append(address := address_of(object_id))
            for sql in (
                "INSERT INTO objects SELECT place, ?1, ?2, newest, seal, size, checked, outcome,"
                " findings, verified FROM objects WHERE place = '' AND address = ?3",
                "INSERT INTO holdings SELECT ?1, ?2, newest, seal, state, ?2 FROM holdings"
                " WHERE address = ?3",
                "INSERT INTO files SELECT NULL, ?1, first, last, created, name, path, role, size,"
                " ?2, mime_type, folded, type, family, format FROM files WHERE address = ?3",
            ):
                database.execute(sql, (address, object_id, model))
            member_of = [collection_of[object_id]] if object_id in collection_of else []
            access = "public" if member_of or number % 10 else "restricted"
            structure.enter(
                database, address, describe(_metadata(object_id, member_of, access)), ()
            )
        totals.update(database, addresses)
        database.executemany("DELETE FROM due WHERE address = ?", [(each,) for each in addresses])
