"""The rules by which a state in Fedora is a file of ours. None needs a Fedora."""

import hashlib
import io
from dataclasses import replace

import pytest

from filestore import ConflictError, Store
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State, state_path
from filestore.reconcile.relinking.matching import match
from filestore.reconcile.relinking.survey import Binary
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.sources.fedora_states import plan_versions
from migrate.steps.copy import inbox_for

ID = "ht722h861h"
OWNER = FedoraPath.listed(f"/rest/prod/ht/72/2h/86/{ID}")
PATH = OWNER / "files/original"


def state(body, label=None, name="a.pdf", **changes):
    """Its description is its content, so that `copied` can find that."""
    digests, date = {"sha1": hashlib.sha1(body).hexdigest()}, "2015-01-01T00:00:00Z"
    facts = (label, date, name, "application/pdf", len(body), digests, None, frozenset(), body)
    return replace(State(state_path(PATH, label), *facts), **changes)


class Held:
    def __init__(self, folder):
        self.root, self.store = Root(folder), Store(folder)
        self.stored = locate(self.root, ID)

    def match(self, *states, owner=OWNER, **options):
        binary = Binary(PATH, states[:-1], states[-1])
        return match(self.stored, owner, [binary], **options).binaries[0]

    def versions(self, *states, **options):
        """The version that each state is, or None."""
        links = self.match(*states, **options).links
        return [links[each.label].version if each.label in links else None for each in states]

    def copied(self, *states):
        binaries = [self.match(*states)]
        versions = plan_versions(
            self.stored, binaries, "", "Fedora 4", lambda each: io.BytesIO(each.description)
        )
        with inbox_for(self.root, self.stored, ID) as inbox:
            inbox.receive(versions)
            inbox.commit(versions, self.stored.newest_number())

    def link(self, version, label=None, ending=""):
        url = f"http://any/host/{self.stored.address}/versions/{version}/data/a.pdf{ending}"
        return state(b"", label, external_url=url)


@pytest.fixture
def held(tmp_path):
    return Held(tmp_path)


def test_a_link_is_the_file_that_it_names(held):
    held.copied(state(b"1", "version1"), state(b"2"))
    assert held.versions(held.link(2, "x"), held.link(1)) == [2, 1]
    assert held.match(held.link(3)).foreign == [held.link(3)]


def test_a_snapshot_is_only_the_file_that_was_copied_from_its_label(held):
    states = [state(b"1", "version1"), state(b"1", "version2"), state(b"1")]
    held.copied(*states)
    assert held.versions(*states) == [1, 2, 2]
    assert held.versions(state(b"1", "other"), state(b"2", "version1"), state(b"1")) == [None] * 3


def test_a_snapshot_may_be_a_deposit_and_prefers_that_of_its_number(held):
    for body in (b"1", b"2", b"1"):
        held.store.deposit(ID, body, filename="a.pdf")
    assert held.versions(state(b"1", "version3"), state(b"2", "any"), state(b"1")) == [3, 2, 3]


def test_the_current_state_is_never_an_older_file(held):
    snapshots = [state(b"1", "version1"), state(b"2", "version2")]
    held.copied(*snapshots, state(b"2"))
    assert held.match(*snapshots, state(b"1")).lacking == [state(b"1")]


def test_a_current_state_that_its_last_snapshot_holds_is_copied_once(held):
    assert held.match(state(b"1", "version1"), state(b"1")).lacking == [state(b"1", "version1")]


@pytest.mark.parametrize("change", [{"filename": "b.pdf"}, {"mime_type": "image/png"}])
def test_another_name_or_type_is_another_state_except_during_a_rollback(held, change):
    held.copied(state(b"1"))
    assert held.versions(state(b"1", **change)) == [None]
    assert held.versions(state(b"1", **change), is_rolling_back=True) == [1]


def test_a_state_without_a_digest_goes_by_its_date(held):
    held.copied(state(b"1", digests={}))
    assert held.versions(state(b"1", digests={})) == [1]
    assert held.versions(state(b"1", digests={}, date="2016-01-01T00:00:00Z")) == [None]


def test_an_object_that_came_from_another_container_is_not_this_one(held):
    held.copied(state(b"1"))
    with pytest.raises(ConflictError, match="REST root"):
        held.match(state(b"1"), owner=FedoraPath.listed(f"/rest/other/ht/72/2h/86/{ID}"))
