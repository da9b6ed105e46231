import json
import os
import time

import pytest
import requests

from devtools.processes import MIGRATE

CHILDREN = 100_000
FILLING_SECONDS = float(os.environ.get("FILLING_SECONDS", 1200))


@pytest.mark.long
def test_a_container_of_100_000_children_is_walked_within_150_mb(site, start_fedora):
    """Or of as many as this machine makes in the time."""
    with start_fedora(4, site.folder / "fedora", in_memory=True) as fedora:
        site.attach(fedora, "wide")
        site.filler.single()
        made, deadline = 1, time.monotonic() + FILLING_SECONDS
        with requests.Session() as session:
            session.trust_env = False
            while made < CHILDREN and time.monotonic() < deadline:
                session.post(site.filler.base).raise_for_status()
                made += 1
        _, peak = site.measure(MIGRATE, "run", "--copy-only")
    last_run = json.loads((site.root / ".filestore/migration.json").read_text())
    print(f"{made:,} children, {peak / 1e6:.0f} MB")
    assert (last_run["done"], last_run["counts"]) == (made, {"copied": 1})
    assert peak < 150e6
