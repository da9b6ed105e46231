import pytest

from tests.recovery.rig import OwnFedora, Rig


@pytest.fixture(scope="package")
def own_fedora4(start_fedora, tmp_path_factory):
    with OwnFedora(start_fedora, 4, tmp_path_factory.mktemp("own-fedora4")) as fedora:
        fedora.empty = fedora.back_up()
        yield fedora


@pytest.fixture
def emptied_fedora4(own_fedora4):
    """A backup takes as long as the repository is large, so each test starts from nothing."""
    own_fedora4.restore(own_fedora4.empty)
    return own_fedora4


@pytest.fixture
def rig(site, emptied_fedora4):
    return Rig(site, emptied_fedora4)
