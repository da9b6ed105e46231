"""Checking a real Fedora against what a filler put in, without the product's client."""

import hashlib

import pyoxigraph
import requests

from devtools.fill import FILENAME

REPOSITORY = "http://fedora.info/definitions/v4/repository#"
NAME_IN_4_1 = "http://www.loc.gov/premis/rdf/v1#hasOriginalName"


def described(url, predicate, auth=None):
    reply = requests.get(url, headers={"Accept": "application/n-triples"}, auth=auth, timeout=60)
    if reply.status_code == 404:
        return {}
    reply.raise_for_status()
    quads = pyoxigraph.parse(reply.content, pyoxigraph.RdfFormat.N_TRIPLES)
    return {q.subject.value: q.object.value for q in quads if q.predicate.value == predicate}


def name_of(url, auth=None):
    names = described(f"{url}/fcr:metadata", FILENAME, auth)
    return "".join((names or described(f"{url}/fcr:metadata", NAME_IN_4_1, auth)).values())


def labels_of(uri):
    """Oldest first."""
    dates = described(f"{uri}/fcr:versions", f"{REPOSITORY}created")

    def moment(snapshot):
        whole, _, fraction = dates[snapshot].rstrip("Z").partition(".")
        return whole, fraction.ljust(3, "0")

    snapshots = sorted((each for each in dates if "/fcr:versions/" in each), key=moment)
    labels = described(f"{uri}/fcr:versions", f"{REPOSITORY}hasVersionLabel")
    return [labels[snapshot] for snapshot in snapshots]


def _check(states, status, auth, labels):
    assert states
    with requests.Session() as session:
        session.trust_env = False  # looking for proxies costs more than the request
        for state in states:
            reply = session.get(state.url, allow_redirects=False, auth=auth, timeout=60)
            assert reply.status_code == status, state
            if status == 307:
                reply = session.get(reply.headers["Location"], allow_redirects=False, timeout=60)
            assert reply.status_code == 200, state
            assert hashlib.sha1(reply.content).hexdigest() == state.sha1, state
            assert reply.headers["Content-Type"].partition(";")[0] == state.mime, state
            assert name_of(state.url, auth) == state.filename, state
    for uri in () if auth or not labels else {state.uri for state in states}:
        assert labels_of(uri) == [each.label for each in states if each.uri == uri and each.label]


def assert_external(states, auth=None, labels=True):
    """Each state redirects to its bytes, under its name, and the labels are all as they were."""
    _check(states, 307, auth, labels)


def assert_in_fedora(states, auth=None, labels=True):
    _check(states, 200, auth, labels)


def assert_stored(store, states):
    """Each state is in the store, and the current one is current."""
    assert states
    for state in states:
        path = state.uri[state.uri.index("/rest/") :]
        versions = store.versions(state.id)
        files = [
            (version, file)
            for version in (versions if state.label else versions[-1:])
            for file in version.files
            if file.origin["uri"].endswith(path) and state.label in (None, file.origin["label"])
        ]
        version, file = files[0]
        assert (file.name, file.mime_type) == (state.filename, state.mime), state
        with store.open(state.id, version=version.number, role=file.role) as stream:
            assert hashlib.sha1(stream.read()).hexdigest() == state.sha1, state
