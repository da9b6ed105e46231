import pytest

from devtools.showcase import fill


@pytest.fixture
def library(site):
    fill(site.store)
    return site
