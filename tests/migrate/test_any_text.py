"""Paths, names, types, labels and titles from all of Unicode: whatever a real Fedora accepts."""

import hashlib
import random
import string
import sys
from urllib.parse import quote

import pyoxigraph
import pytest
import requests

from filestore import Store
from filestore.fedora.names import true_name
from filestore.store.address import address_of
from tests.witness import labels_of, name_of

EBUCORE = "http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#"
TITLE = "http://purl.org/dc/terms/title"
TRIMMED = "." + "".join(map(chr, range(33)))


def text(dice, highest=sys.maxunicode):
    def character():
        while (
            0xD800
            <= (code := dice.randint(1, min(highest, dice.choice([255, 0xFFFD, highest]))))
            < 0xE000
        ):
            pass
        return dice.choice([chr(code), dice.choice(string.punctuation + " "), dice.choice("ab1")])

    return "".join(character() for _ in range(dice.randint(1, 6)))


def accepts(method, url, body=b"", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return requests.request(method, url, data=body, headers=headers).status_code < 300


def describe(uri, values):
    updates = (
        f"DELETE WHERE {{ <> <{predicate}> ?old }};"
        f" INSERT DATA {{ <> <{predicate}> {pyoxigraph.Literal(value)} }}"
        for predicate, value in values.items()
    )
    for update in updates:
        accepts(
            "PATCH",
            f"{uri}/fcr:metadata",
            update.encode(),
            Content_Type="application/sparql-update",
        )


def fill(base, dice, count):
    """The binaries that Fedora took, by their ids."""
    names = [
        "Master's thesis.pdf",
        "report.pdf",
        "report.pdf;1",
        "a\\",
        "new\nline",
        "a%3Bb",
        "dc:x",
    ]
    made = {}
    for number, name in enumerate([*names, *(text(dice) for _ in range(count))]):
        # These would make it another path, which another draw may have too.
        name = name.translate(str.maketrans("", "", "/#+")).strip(TRIMMED) or "x"
        uri, object_id = f"{base}/{quote(name, safe='')}", f"{base.rpartition('/')[2]}/{name}"
        for turn in range(0 if object_id in made else 2):
            body = b"%d %d " % (number, turn) * dice.choice([1, 2000])
            if not accepts("PUT", uri, body, Content_Type="image/png"):
                break
            made[object_id] = uri
            mime_type = f"{dice.choice(['text', 'x-a.b'])}/{text(dice)}"
            values = {f"{EBUCORE}filename": dice.choice([name, text(dice)]), TITLE: text(dice)}
            describe(uri, values | {f"{EBUCORE}hasMimeType": mime_type})
            if requests.get(uri).status_code == 500:  # it took a type that it cannot send
                describe(uri, {f"{EBUCORE}hasMimeType": "image/gif"})
            # Fedora takes a label with a slash, but can never serve that snapshot.
            label = "".join(each for each in text(dice, 255) if each >= " " and each not in "/\x7f")
            label = ["v'\\n; \\", "dc:label"][turn] if number == 0 else f"v{label}x"
            accepts("POST", f"{uri}/fcr:versions", Slug=label)
    return made


def states_in_fedora(made):
    """Each state's object, label, name and SHA-1, by its URL."""
    states = {}
    for object_id, uri in made.items():
        for label in [*labels_of(uri), None]:
            url = f"{uri}/fcr:versions/{quote(label, safe='')}" if label else uri
            digest = hashlib.sha1(requests.get(url).content).hexdigest()
            states[url] = object_id, label, name_of(url), digest
    return states


def states_in(store):
    """With each state's type and title."""
    states = set()
    for object_id in store.ids():
        for version in store.versions(object_id):
            file, folder = version.file(), f"{store._root.path}/{address_of(object_id)}"
            description = f"{folder}/versions/{version.number}/{file.origin['description']}"
            triples = pyoxigraph.parse(
                path=description, format=pyoxigraph.RdfFormat.N_TRIPLES, lenient=True
            )
            titles = tuple(each.object.value for each in triples if each.predicate.value == TITLE)
            state = object_id, file.origin["label"], file.name, file.digests["sha1"]
            states.add((state, file.mime_type, titles))
    return states


@pytest.fixture
def fedora(start_fedora, tmp_path_factory):
    """One of its own, since a backup holds everything."""
    with start_fedora(4, tmp_path_factory.mktemp("any-text"), in_memory=True) as running:
        yield running


@pytest.mark.parametrize(("seed", "count"), [(1, 4), pytest.param(2, 150, marks=pytest.mark.long)])
def test_every_state_reaches_the_right_object_live_and_from_a_backup(linked, seed, count):
    made = fill(linked.filler.base, random.Random(seed), count)
    assert len(made) > count / 2
    states = states_in_fedora(made)
    linked.migrate("run", "--backup", "backup")
    linked.migrate("from-backup", "backup", REPOSITORY_FILESTORE="from-backup")
    live = states_in(linked.store)
    assert live == states_in(Store(linked.folder / "from-backup"))
    for object_id, label, name, digest in states.values():
        if label:
            assert (object_id, label, true_name(name), digest) in {state for state, *_ in live}
        else:
            file = linked.store.version(object_id).file()
            assert (file.name, file.digests["sha1"]) == (true_name(name), digest)
    assert states_in_fedora(made) == states
    for url, (*_, digest) in states.items():
        assert requests.head(url).status_code == 307
        old_link = url.replace(linked.fedora.rest, f"{linked.url}/rest")
        assert hashlib.sha1(requests.get(old_link).content).hexdigest() == digest
    linked.migrate("verify")
    linked.migrate("rollback")
    assert states_in_fedora(made) == states
    assert all(requests.head(url).status_code == 200 for url in states)
