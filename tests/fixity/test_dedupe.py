from tests.disks import flip_bit, read, space_used, validate_store


def test_dedupe_shares_only_what_it_has_proved(site, store):
    for object_id in ("one", "two", "rotten"):
        store.deposit(object_id, bytes(2**20), filename="a")
    flip_bit(site.directory("rotten") / "data/a")
    space = space_used(site.root)
    site.filestore("dedupe", "--dry-run", expect=1)
    assert space_used(site.root) == space
    assert site.filestore("dedupe", "--json", expect=1).summary["bytes"] == 2**20
    assert space_used(site.root) == space - 1024
    site.filestore("purge", "one", "--yes")
    site.filestore("purge", "rotten", "--yes")
    assert read(store, "two") == bytes(2**20)
    validate_store(site.root)


def test_dedupe_counts_nothing_that_it_could_not_share(site, store):
    for object_id in ("one", "two"):
        store.deposit(object_id, b"same", filename="a")
    (site.directory("two") / "versions/1/data").chmod(0o555)
    assert site.filestore("dedupe", "--json", expect=1).summary["bytes"] == 0
