import os

import pytest

from devtools.power_cuts import cut_power


@pytest.fixture(autouse=True)
def images(program):
    program("mkfs.xfs")
    if os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        pytest.skip("mounting an image needs root and loop devices")


@pytest.mark.parametrize("kind", ["ext4", "ext4-no-journal"])
def test_a_power_cut_loses_nothing_that_was_acknowledged(kind):
    tally = cut_power(kind, cuts=5)
    assert (tally.cuts, tally.faults) == (5, [])


def test_without_its_syncs_it_would():
    assert any("is lost" in fault for fault in cut_power("ext4", cuts=2, syncing=False).faults)
