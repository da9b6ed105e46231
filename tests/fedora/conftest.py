import pytest

from devtools.fedora import java_8


def _running(start_fedora, folder, release, **options):
    if release in (4.1, 5) and not java_8():
        pytest.skip("Fedora 4.1 and 5 need Java 8: set JAVA8_HOME, or install micromamba")
    return start_fedora(release, folder, **options)


@pytest.fixture(scope="session")
def fedora4_1(start_fedora, tmp_path_factory):
    with _running(start_fedora, tmp_path_factory.mktemp("fedora4_1"), 4.1) as running:
        yield running


@pytest.fixture(scope="session")
def fedora5(start_fedora, tmp_path_factory):
    with _running(start_fedora, tmp_path_factory.mktemp("fedora5"), 5) as running:
        yield running


@pytest.fixture(scope="session")
def fedora6_unversioned(start_fedora, tmp_path_factory):
    folder, off = tmp_path_factory.mktemp("unversioned"), {"fcrepo.autoversioning.enabled": "false"}
    with _running(start_fedora, folder, 6, further=off) as running:
        yield running
