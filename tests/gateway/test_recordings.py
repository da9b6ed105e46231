"""The calls of real Samvera applications get a plain Fedora's answers."""

import uuid

import bagit
import pytest
import requests

from devtools.replay import HYRAX, SUFIA, replay
from filestore import GoneError
from tests.gateway.conftest import Front
from tests.gateway.graphs import dates_of_snapshots


@pytest.fixture
def empty_front(site, fedora4):
    """The application makes its container itself."""
    site.fedora = fedora4
    site.settings |= fedora4.settings(f"app-{uuid.uuid4().hex[:12]}")
    site.filestore("init")
    site.serve()
    front = Front(site)
    front.start()
    return front


def held_by(fedora):
    return {path for path in fedora.binary_directory.rglob("*") if path.is_file()}


def test_sufia_deposits_into_bags_and_sees_no_difference(empty_front, site):
    before = held_by(site.fedora)
    score = replay(SUFIA, empty_front.url)
    assert (score.wrong[:5], score.right) == ([], 1906)
    assert {path for path in held_by(site.fedora) - before if path.stat().st_size} == set()

    current = site.store.version("xxread001")
    assert current.file().path == "data/world.png"
    assert (site.root / "xx/re/ad/00/xxread001/data/world.png").stat().st_size == 303000
    assert {file.role for file in current.files} == {"original", "thumbnail", "extracted_text"}
    assert current.file().digests["sha1"] == "1f22c1b4b21dbc4afcb9997c4728611ff6402e56"
    site.migrate("verify")
    assert site.migrate("run", "--json").summary["versions"] == 0
    bags = [path.parent for path in site.root.rglob("bagit.txt")]
    assert len(bags) > 40
    assert all(bagit.Bag(str(path)).is_valid() for path in bags)


def test_hyrax_makes_its_works(empty_front):
    score = replay(HYRAX, empty_front.url)
    assert (score.wrong[:5], score.right) == ([], 483)


def test_sufia_goes_on_after_a_migration(empty_front, site):
    front = empty_front
    assert replay(SUFIA, front.direct, "deposit").wrong == []
    site.migrate("run", "--copy-only")
    path = "/" + site.store.version("xxread001").file().origin["uri"].split("/", 5)[5]
    dates = dates_of_snapshots(front.direct + path)
    site.migrate("run")
    assert dates_of_snapshots(front.url + path) == dates != dates_of_snapshots(front.direct + path)
    assert requests.head(front.direct + path).status_code == 307

    score = replay(SUFIA, front.url, "read", "change")
    assert (score.wrong[:5], score.right) == ([], 713)
    restored = site.store.version("xxrest001").file()
    assert (restored.name, restored.size) == ("v1.png", 301000)
    with pytest.raises(GoneError):
        site.store.version("xxdele001")
    assert requests.get(f"{site.url}/external/xxdele001").status_code == 410
    site.migrate("verify")
