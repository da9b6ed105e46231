"""With no run at all, a replica that follows has all that was written through the gateway."""

import os
import signal
import time

import pytest

from devtools.processes import FILESTORE, free_port, gateway, through
from devtools.replay import HYRAX, SUFIA, replay
from tests.migrate.metadata.graphs import users_graph
from tests.recovery.rig import Rig
from tests.sites import Site


@pytest.mark.parametrize(
    ("recording", "is_killed"),
    [
        (HYRAX, True),
        pytest.param(SUFIA, False, marks=pytest.mark.long),
        pytest.param(SUFIA, True, marks=pytest.mark.long),
        pytest.param(HYRAX, False, marks=pytest.mark.long),
    ],
)
def test_fedora_is_rebuilt_from_a_replica_after_five_seconds(
    site, emptied_fedora4, recording, is_killed
):
    rig = Rig(site, emptied_fedora4)
    follower = site.start(FILESTORE, "replicate", "--follow")
    part = "deposit" if recording == SUFIA else "works"
    # The recording makes its container, which the run has needed already.
    assert len(replay(recording, rig.url, part).wrong) <= 3
    if is_killed:
        os.killpg(rig.gateway.pid, signal.SIGKILL)
        rig.stop()
        assert any((site.root / ".filestore/dirty").iterdir()), "the kill must leave work undone"
        rig.start()
    if os.environ.get("PYTEST_XDIST_WORKER"):
        # Beside other tests the seconds prove nothing, so there they count from the last bag.
        rig.settle()
    time.sleep(5)
    follower.kill()
    graph = users_graph(rig.url)
    rig.stop()
    rig.fedora.restore(rig.fedora.empty)

    with Site(site.folder / "elsewhere") as new:
        new.settings |= {"FEDORA_URL": rig.direct, "REPOSITORY_FILESTORE": str(rig.replica)}
        new.serve()
        assert "closed" not in new.migrate("rebuild").output
        with gateway(new.folder, new.settings, port := free_port(), "--workers", 1):
            front = through(port, rig.direct)
            assert users_graph(front) == graph
            if recording == SUFIA:
                score = replay(SUFIA, front, "read")
                assert (score.wrong[:3], score.right) == ([], 422)
