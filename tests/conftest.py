import os
import shutil
import tarfile
import uuid

import pytest
from hypothesis import HealthCheck, settings

from devtools.fedora import missing_tools, run_fedora
from devtools.processes import PROJECT
from tests.sites import Site

pytest_plugins = ["tests.copies"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


#: A test that uses one of these, as a fixture or as a parameter, needs more than Python.
BEYOND_PYTHON = {
    "start_fedora",
    "fedora4",
    "fedora6",
    "program",
    "public_data",
    "s3_server",
    "bucket",
}
SHARED_SERVERS = ("own_fedora4", "fedora4", "fedora6")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Sort the tests into tiers. Those that share a Fedora run in one process, to start it once."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        uses = {*item.fixturenames, *(each for each in parameters if isinstance(each, str))}
        if uses & BEYOND_PYTHON:
            item.add_marker(pytest.mark.integration)
        for name in SHARED_SERVERS:
            if name in uses:
                item.add_marker(pytest.mark.xdist_group(name))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI allows no skip: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def no_real_repository():
    for name in [name for name in os.environ if name.startswith(("REPOSITORY_", "FEDORA_"))]:
        del os.environ[name]


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as made:
        yield made


@pytest.fixture
def store(site):
    return site.store


@pytest.fixture(scope="session")
def program():
    def find(name):
        path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
        return path or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def start_fedora():
    if missing := missing_tools():
        pytest.skip(f"a real Fedora needs {' and '.join(missing)}")
    # Java's second compiler costs a short-lived server more than it gives back.
    os.environ["JDK_JAVA_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    return run_fedora


@pytest.fixture(scope="session")
def fedora4(start_fedora, tmp_path_factory):
    with start_fedora(4, tmp_path_factory.mktemp("fedora4"), in_memory=True) as running:
        yield running


@pytest.fixture(scope="session")
def fedora6(start_fedora, tmp_path_factory):
    with start_fedora(6, tmp_path_factory.mktemp("fedora6")) as running:
        yield running


@pytest.fixture(params=["fedora4"])
def fedora(request):
    """Parametrize it indirectly for Fedora 6, or with None for no Fedora."""
    return request.param and request.getfixturevalue(request.param)


@pytest.fixture
def linked(site, fedora):
    """A served store, and a container of its own in Fedora."""
    if fedora:
        site.attach(fedora, f"test-{uuid.uuid4().hex[:12]}")
    site.filestore("init")
    site.serve()
    return site


@pytest.fixture(scope="session")
def public_data(tmp_path_factory):
    """Unpacks one of the archives of other people's test files."""

    def unpack(name):
        archive = PROJECT.parent / "shared" / "data" / f"{name}.tar.gz"
        if not archive.exists():
            pytest.skip(f"../shared/data/{name}.tar.gz is not there")
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(archive) as tar:
            tar.extractall(folder, **({"filter": "tar"} if hasattr(tarfile, "tar_filter") else {}))
        return folder / name

    return unpack
