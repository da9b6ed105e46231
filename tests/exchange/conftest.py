import bagit
import pytest

from tests.inprocess import Filestore


@pytest.fixture
def filestore(site, monkeypatch):
    return Filestore(site, monkeypatch)


@pytest.fixture
def book(store):
    """A work with a file of its own, and two pages of which one is in a volume."""
    for name in ("page/2", "page/1"):
        store.deposit(name, name.encode(), filename="café.tif")
    for name, members in (("volume", ["page/1"]), ("book", ["page/2", "volume"])):
        with store.change(name) as change:
            change.add("notes.txt", name.encode())
            change.set_metadata({"title": name})
            change.set_members(members)
    return "book"


@pytest.fixture
def files_of_bag(site):
    """A small bag's files, by their paths in an archive."""

    def make(name="café.txt", content=b"payload"):
        folder = site.write(f"made/bag/{name}", content).parent
        bagit.make_bag(str(folder), checksums=["md5"])
        files = (path for path in sorted(folder.rglob("*")) if path.is_file())
        return {str(path.relative_to(folder.parent)): path.read_bytes() for path in files}

    return make
