"""Each target gives bytes to a parser. Any error but a refusal of our own is a finding."""

import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from pyoxigraph import NamedNode, RdfFormat
from werkzeug.exceptions import BadRequest

from filestore.bag.record import File
from filestore.errors import FilestoreError
from filestore.exchange import archives, conformance, profiles, validation
from filestore.fedora.paths import FedoraPath
from filestore.fs.digests import chunks_of
from filestore.gateway import graphs, targets, updates
from filestore.inputs.config import Settings, load_settings
from filestore.inputs.idlists import read_ids
from filestore.reconcile.links import FileRef
from filestore.reconcile.metadata import ntriples
from filestore.store.objects import StoredObject
from fuzz import seeds
from migrate.results.outcomes import Outcome
from migrate.sources import backup, boar, foxml
from migrate.sources.contract import Total

_MOST_READ = 2**24


class Target(NamedTuple):
    parse: Callable[[bytes, Path], object]
    seeds: Sequence[bytes]

    def run(self, data: bytes) -> None:
        with tempfile.TemporaryDirectory(prefix="fuzz-") as folder, suppress(FilestoreError):
            self.parse(data, Path(folder))


def _write(folder: Path, names: Sequence[str], data: bytes) -> str:
    """A file for each part of `data`. Returns the first's path."""
    for name, part in zip(names, data.split(seeds.BREAK, len(names) - 1), strict=False):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(part)
    return str(folder / names[0])


def _bag(names: Sequence[str], data: bytes, folder: Path) -> object:
    sound = seeds.BREAK.join([seeds.DECLARATION, seeds.MANIFEST, b"abc"])
    _write(folder, ["bagit.txt", "manifest-md5.txt", "data/a b"], sound)
    _write(folder, names, data)
    return validation.validate(str(folder))


def manifests(data: bytes, folder: Path) -> object:
    return _bag(["manifest-md5.txt", "tagmanifest-md5.txt"], data, folder)


def bag_info(data: bytes, folder: Path) -> object:
    return _bag(["bagit.txt", "bag-info.txt", "fetch.txt"], data, folder)


def id_lists(data: bytes, folder: Path) -> object:
    ids = list(read_ids(_write(folder, ["ids"], data)))
    assert not any("\n" in each for each in ids)
    return ids


def settings(data: bytes, folder: Path) -> object:
    return load_settings({}, _write(folder, ["env"], data))


def profile(data: bytes, folder: Path) -> object:
    read = profiles.read_profile(_write(folder, ["profile"], data))
    files = {"data/a": 1, "x.txt": 1, "manifest-md5.txt": 1}
    bag = conformance.Outline("1.0", "tar", files, {"bag-info.txt": [("A", "b"), ("A", "")]})
    return list(conformance.faults_of(read, bag))


def archive(data: bytes, folder: Path) -> object:
    (folder / "sent").write_bytes(data)
    with archives.as_directory(str(folder / "sent"), _MOST_READ, lambda warning: None) as unpacked:
        return unpacked


def _survey(items: Iterable[Any], folder: Path) -> int:
    """Plan each object of an offline source, and read its files. Returns the bytes read."""
    size = 0
    for item in items:
        if isinstance(item, Outcome):
            assert not item.failure or item.failure.code != "unexpected", item.failure
        elif not isinstance(item, Total):
            for version in item.survey(StoredObject(f"{folder}/none", "none"))[0]:
                pieces = [piece.open for piece in version.pieces]
                for opener in (*pieces, *version.large_tag_files.values()):
                    with opener() as stream:
                        for chunk in chunks_of(stream):
                            if (size := size + len(chunk)) > _MOST_READ:
                                return size
    return size


def foxml_file(data: bytes, folder: Path) -> object:
    _write(folder, ["objects/a_1"], data)
    return _survey(foxml.read(str(folder), Settings(), None, with_metadata=True), folder)


def backup_documents(data: bytes, folder: Path) -> object:
    _write(folder, ["documents_000001.bin"], data)
    return _survey(backup.read(str(folder), Settings(), with_metadata=True), folder)


def boar_snapshot(data: bytes, folder: Path) -> object:
    _write(folder, [f"blobs/{seeds.MD5[:2]}/{seeds.MD5}"], b"abc")
    _write(folder, ["sessions/1/session.json", "sessions/1/bloblist.json", seeds.RECIPE], data)
    return _survey(boar.read(str(folder), Settings()), folder)


def n_triples(data: bytes, folder: Path) -> object:
    triples = ntriples.parse(data.decode(errors="replace"), "the input")
    assert ntriples.parse("\n".join(map(str, triples)), "the output") == triples
    return ntriples.canonical(triples), [ntriples.value_of(each.object) for each in triples]


def gateway_graphs(data: bytes, folder: Path) -> object:
    syntaxes = (RdfFormat.N_TRIPLES, RdfFormat.TURTLE, RdfFormat.RDF_XML, RdfFormat.JSON_LD)
    try:
        triples = graphs.parse(data[1:], syntaxes[sum(data[:1]) % 4], seeds.BINARY)
    except SyntaxError:
        return None
    written = [graphs.write(filter(graphs.is_users, triples), each) for each in syntaxes]
    with suppress(SyntaxError):
        graphs.readdressed(graphs.write(triples, syntaxes[0]).decode(), "http://127.0.0.1:2/rest/b")
    return written


def gateway_paths(data: bytes, folder: Path) -> object:
    target = targets.target_of(FedoraPath.requested(data.decode("latin-1")))
    assert FedoraPath.requested(str(target.content)) == target.content
    return target, target.is_own_snapshot


def gateway_updates(data: bytes, folder: Path) -> object:
    mask = updates._masked

    def masked(text: str) -> str:
        # Checked before the library sees it, so that not even a finding makes a request.
        result = mask(text)
        escape = r"\\(?:u00|U000000)([0-7][0-9a-fA-F])"
        plain = re.sub(escape, lambda match: chr(int(match[1], 16)), result)
        assert not re.search("load|service", plain, re.IGNORECASE)
        return result

    held = graphs.parse(seeds.N_TRIPLES, RdfFormat.N_TRIPLES)
    link = FileRef(1, File("a", "data/a", None, "text/plain", 3, "", ""))
    stand_ins: dict[str, Any] = {"_masked": masked, "as_if_held": lambda *given: held}
    with mock.patch.multiple(updates, **stand_ins), suppress(BadRequest):
        visit: Any = None
        linked = updates._Linked(visit, held, NamedNode(seeds.BINARY), link, "http://127.0.0.1:2/a")
        rewritten = linked.around(data.decode(errors="replace"))
        assert "message/external-body" in rewritten.rpartition("\n")[2]
        return rewritten
    return None


TARGETS = {
    "manifests": Target(manifests, seeds.MANIFESTS),
    "bag-info": Target(bag_info, seeds.BAG_INFOS),
    "id-lists": Target(id_lists, seeds.ID_LISTS),
    "settings": Target(settings, seeds.SETTINGS),
    "profiles": Target(profile, seeds.PROFILES),
    "archives": Target(archive, seeds.ARCHIVES),
    "foxml": Target(foxml_file, seeds.FOXMLS),
    "backup": Target(backup_documents, seeds.BACKUPS),
    "boar": Target(boar_snapshot, seeds.BOARS),
    "n-triples": Target(n_triples, [seeds.N_TRIPLES]),
    "gateway-graphs": Target(gateway_graphs, seeds.GRAPHS),
    "gateway-paths": Target(gateway_paths, seeds.PATHS),
    "gateway-updates": Target(gateway_updates, seeds.UPDATES),
}
