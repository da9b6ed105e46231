import random
import shutil
from itertools import count

import pytest
from lxml import etree

from filestore import Store
from filestore.fixity.audit import Schedule, audit
from filestore.index.database import STORE, open_index
from filestore.parallel import Workers
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.replicate import replicate
from filestore.store.root import Root
from tests.disks import digests_in, flip_bit, overwrite, validate_store
from tests.fixity.test_audit import bags_in


def harm(path, dice):
    kind = dice.choice(["flip", "flip", "truncate", "remove"])
    if kind == "remove":
        path.unlink()
    elif size := path.stat().st_size:
        if kind == "flip":
            flip_bit(path, dice.randrange(size))
        else:
            overwrite(path, path.read_bytes()[: dice.randrange(size)])


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(each, marks=pytest.mark.long) for each in range(30, 400))]
)
@pytest.mark.integration
def test_while_one_good_copy_remains_all_comes_back_and_no_good_copy_is_overwritten(tmp_path, seed):
    dice, roots = random.Random(seed), [tmp_path / name for name in ("store", "second", "third")]
    for _ in range(6):
        with Store(roots[0]).change(dice.choice(["abc", "xyz"])) as change:
            change.add(dice.choice(["a", "b", "c/d"]), b"content %d" % dice.randrange(4))
    places, alone = [DirectoryPlace(Root(str(root))) for root in roots], Workers(1)
    with open_index(str(tmp_path / "index"), places[0].identify()) as index:
        for replica in places[1:]:
            list(replicate(places[0], replica, index, alone))
        index.flush()
        wanted = bags_in(roots[0])
        paths = [path for path in wanted if "/" in path]
        for path in dice.sample(paths, dice.randrange(1, 20)):
            for root in dice.sample(roots, dice.choice([1, 1, 2])):
                harm(root / path, dice)
        held = [digests_in(root) for root in roots]
        is_mendable = all(any(each.get(path) == wanted[path] for each in held) for path in paths)

        for place in places:
            key, others = STORE if place is places[0] else place.name, [*places]
            others.remove(place)
            reports = list(audit(place, key, others, index, Schedule(), alone, repairing=True))
            assert not (is_mendable and any(report.findings for report in reports)), reports
    for root, before in zip(roots, held, strict=True):
        after = bags_in(root)
        assert all(
            after.get(path) == wanted[path] for path in paths if before.get(path) == wanted[path]
        )
        assert all(
            after.get(path) in (before.get(path), wanted[path])
            for path in paths
            if "/versions/" in path
        )
        if is_mendable:
            assert after == wanted
            validate_store(root)


@pytest.mark.integration
def test_a_repair_that_is_killed_anywhere_is_finished_by_the_next(replicated):
    wanted, directory = bags_in(replicated.root), replicated.directory("abc")
    for step in count(1, 3):
        flip_bit(directory / "data/shared/b.txt")
        shutil.rmtree(directory / "versions/2")
        was_killed = replicated.crash(step, "audit", "abc", "--repair")
        replicated.filestore("audit", "abc", "--repair")
        assert bags_in(replicated.root) == wanted
        if not was_killed:
            break
    assert step > 20


def test_events_are_exported_as_premis(replicated):
    flip_bit(replicated.directory("xyz") / "data/x.txt")
    replicated.filestore("audit", "--repair")
    replicated.filestore("rm", "xyz", "-m", "<b>&\x01", "--author", "A. Rchivist")
    root = etree.fromstring(replicated.filestore("events", "xyz", "--premis").data)
    assert (root.tag, root.get("version")) == ("{http://www.loc.gov/premis/v3}premis", "3.0")
    kinds = [each.text for each in root.iter("{*}eventType")]
    assert kinds == ["ingestion", "recovery", "fixity check", "deletion"]
    assert "<b>&" in list(root.iter("{*}eventDetail"))[-1].text
    assert "A. Rchivist" in [each.text for each in root.iter("{*}agentName")]
