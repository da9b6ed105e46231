"""A deleted file is gone from every version, while its bytes stay in the bag."""

from pathlib import Path

import bagit
import pytest

from filestore import DamageError, GoneError, NotFoundError, Store
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in


def apply(path, *edits, object_id="item"):
    root = Root(str(path))
    with staging_in(root) as staging:
        return commit(staging, locate(root, object_id), object_id, edits)


def is_original(file):
    return file.role == "original"


def served(store, role="original"):
    """What each version gives for the role: its bytes, or None if they are gone."""

    def read(number):
        try:
            with store.open("item", version=number, role=role) as stream:
                return stream.read()
        except GoneError as error:
            assert error.code == "deleted"
            return None
        except NotFoundError:
            return "absent"

    return [read(version.number) for version in store.versions("item")]


@pytest.fixture
def filled(tmp_path):
    store = Store(tmp_path)
    with store.change("item") as change:
        change.add("first.txt", b"one", role="original")
        change.add("small.png", b"thumb", role="thumbnail")
    store.deposit("item", b"two", filename="second.txt")
    return store


def test_a_deleted_file_is_gone_from_every_version_and_its_bytes_stay(filled, tmp_path):
    apply(tmp_path, Edit(delete=is_original))
    assert served(filled) == [None, None, None]
    assert served(filled, "thumbnail") == [b"thumb"] * 3
    directory = Path(locate(Root(str(tmp_path)), "item").directory)
    assert (directory / "versions/1/data/first.txt").read_bytes() == b"one"
    bagit.Bag(str(directory)).validate()


def test_later_versions_keep_the_deletion_and_may_use_the_role_again(filled, tmp_path):
    apply(tmp_path, Edit(delete=is_original))
    filled.deposit("item", b"two", filename="second.txt")
    filled.withdraw("item")
    filled.revert("item")
    assert served(filled) == [None, None, None, b"two", "absent", b"two"]


@pytest.mark.parametrize("edit", [Edit(delete=is_original), Edit(delete_earlier=True)])
def test_repeating_adds_nothing_and_revert_undoes_and_redoes_it(filled, tmp_path, edit):
    assert apply(tmp_path, edit).number == apply(tmp_path, edit).number == 3
    filled.revert("item")
    assert served(filled) == [b"one", b"two", "absent", b"two"]
    filled.revert("item")
    assert served(filled) == [None] * 5


def test_an_id_that_is_used_again_serves_nothing_from_before(filled, tmp_path):
    apply(tmp_path, Edit(delete_earlier=True, withdraw=True), Edit(metadata={"title": "New"}))
    filled.deposit("item", b"new", filename="first.txt")
    assert served(filled) == [None, None, None, None, b"new"]
    assert served(filled, "thumbnail") == [None] * 5


def test_an_ordinary_removal_deletes_nothing(filled):
    with filled.change("item") as change:
        change.remove("second.txt")
    assert served(filled) == [b"one", b"two", "absent"]


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_text('{"files": {}}')])
def test_a_damaged_list_of_deletions_serves_no_earlier_version(filled, tmp_path, harm):
    apply(tmp_path, Edit(delete=is_original))
    harm(Path(locate(Root(str(tmp_path)), "item").bag_directory(3), "source/deleted.json"))
    with pytest.raises(DamageError, match=r"deleted\.json"):
        filled.open("item", version=1)
