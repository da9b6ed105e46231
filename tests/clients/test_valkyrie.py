"""The gem's client, under Ruby alone, against a real server."""

import hashlib
import tarfile
import uuid

import pytest
import requests

from devtools.fill import AWKWARD_NAMES
from devtools.processes import free_port
from devtools.replay import SUFIA, replay
from tests.clients.conftest import GEM
from tests.sites import Site, wait_until

ACCESS = {
    "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "hyrax:pass word,write-token",
    "REPOSITORY_FILESTORE_SECRET": "a key",
}
UNMOUNTED = {"REPOSITORY_FILESTORE": ""}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("served")) as site:
        site.settings |= ACCESS
        site.filestore("init")
        site.serve()
        yield site


@pytest.fixture(params=[{}, UNMOUNTED], ids=["mounted", "over-http"])
def mount(request):
    return request.param


@pytest.fixture
def object_id():
    return uuid.uuid4().hex


def test_a_file_is_uploaded_versioned_restored_and_deleted(served, ruby, mount, object_id):
    script = """
    first = client.upload(given, StringIO.new("one"), filename: "a.png")
    beside = client.upload(given, StringIO.new("beside"), filename: "a.png")
    client.upload_version(first.id, StringIO.new("two"))
    2.times { client.upload_version(first.id, client.find(first.version_id).io) }
    versions = client.versions(first.id).map { [_1.version_id, _1.io.read, _1.mime_type] }
    path = client.find(first.id).io.path
    one_version = failure { client.delete(first.version_id) }
    2.times { client.delete(first.id) }
    gone = [first.id, first.version_id, "#{beside.id}/versions/9", "nonsense"]
    { versions:, path:, one_version:, left: client.versions(first.id),
      gone: gone.map { |id| failure { client.find(id) }.first },
      beside: client.find(beside.id).io.read }
    """
    seen = ruby(served, script, object_id, **mount)
    assert seen["versions"] == [
        [f"filestore://{object_id}/original/versions/{number}", text, "image/png"]
        for number, text in [(5, "one"), (4, "one"), (3, "two"), (1, "one")]
    ]
    assert seen["path"].startswith(str(served.root)) == (not mount)
    assert seen["path"].endswith(".png")
    assert "One version cannot be deleted" in seen["one_version"][1]
    assert (seen["left"], seen["gone"], seen["beside"]) == ([], ["NotFound"] * 4, "beside")
    assert served.store.version(object_id).author == "hyrax"


def test_odd_ids_and_names_come_back(served, ruby, mount):
    ids = ["..", "a/b", "ark:/13030/xt12t3", "/x//y/", "書 類", "a+b", "a/versions/1", "a%41#?&"]
    names = [*AWKWARD_NAMES, "a+b&role=c.txt", ""]
    pairs = [[each, name] for each in ids for name in names[ids.index(each) :: len(ids)]]
    script = """
    given.map do |id, name|
      found = client.find(client.upload(id, StringIO.new(id + name), filename: name).version_id)
      [found.io.read.force_encoding("UTF-8"), found.filename]
    end
    """
    assert ruby(served, script, pairs, **mount) == [[each + name, name] for each, name in pairs]
    assert set(ids) <= set(served.store.ids())


def test_any_source_is_sent_whole_and_left_as_it_was(served, ruby, object_id):
    script = """
    File.write("source", "bytes")
    half_read = File.open("source").tap { _1.read(2) }
    unflushed = Tempfile.new.tap { _1.write("bytes") }
    closed = File.open("source").tap(&:close)
    sources = [half_read, unflushed, closed, Pathname("source"), IO.popen(%w[cat source])]
    sent = [*sources, StringIO.new].map { client.upload(given, _1, filename: "a").io.read }
    [sent, half_read.read, failure { client.upload(given, "text", filename: "a") }.last,
     failure { client.upload(nil, half_read, filename: "a") }.last]
    """
    sent, afterwards, text, no_id = ruby(served, script, object_id)
    assert (sent, afterwards) == (["bytes"] * 5 + [""], "bytes")
    assert "cannot be uploaded" in text and "has no id" in no_id


@pytest.mark.parametrize(
    ("change", "said"),
    [("truncate(1000)", "changed while it was uploaded"), ("string.setbyte(9, 0)", "answered 400")],
)
def test_an_upload_that_is_cut_or_changed_stores_nothing(served, ruby, object_id, change, said):
    script = f"""
    source = StringIO.new("x" * 3_000_000)
    def source.rewind
      {change} if eof?
      super
    end
    failure {{ client.upload(given, source, filename: "a") }}
    """
    assert said in ruby(served, script, object_id)[1]
    wait_until(lambda: not list((served.root / ".filestore/staging").iterdir()), 10)
    assert not served.directory(object_id).exists()


def test_a_wrong_credential_or_a_missing_server_is_never_a_missing_file(served, ruby, object_id):
    served.store.deposit(object_id, b"kept")
    script = """
    id = "filestore://#{given}/original"
    [failure { client.upload(given, StringIO.new("x" * 20_000_000), filename: "a") },
     failure { client.find(id) }, failure { client.versions(id) }, failure { client.delete(id) }]
    """
    refused = ruby(served, script, object_id, REPOSITORY_FILESTORE_WRITE_CREDENTIALS="wrong-token")
    for kind, message in refused:
        assert kind == "Error" and "Check REPOSITORY_FILESTORE_WRITE_CREDENTIALS" in message
        assert "wrong-token" not in message
    nowhere = f"http://127.0.0.1:{free_port()}/binaries"
    down = ruby(served, script, object_id, REPOSITORY_FILESTORE_HOST=nowhere)
    assert [kind for kind, _ in down] == ["Unavailable"] * 4
    assert served.store.version(object_id).number == 1


def test_what_is_withdrawn_or_damaged_is_not_served(site, ruby, mount):
    site.settings |= ACCESS
    for name in ("withdrawn", "rotten"):
        site.store.deposit(name, b"good", filename="a")
    site.serve()
    site.store.withdraw("withdrawn")
    (site.directory("rotten") / "data/a").write_bytes(b"evil")
    script = """
    ids = %w[withdrawn rotten].map { "filestore://#{_1}/original" }
    ids.map { |id| failure { client.find(id).io.public_send(given) }&.first }
    """
    assert ruby(site, script, "read", **mount) == ["NotFound", "Damaged"]
    assert ruby(site, script, "path", **mount) == ["NotFound", "Damaged"]
    site.filestore("audit", expect=1)
    assert ruby(site, script, "path", **mount) == ["NotFound", "Damaged"]
    again = 'client.upload("rotten", StringIO.new("good"), filename: "a").io.read'
    assert ruby(site, again, **mount) == "good"


def test_another_store_at_the_mount_point_is_not_read(served, site, ruby, object_id):
    served.store.deposit(object_id, b"ours", filename="a")
    site.store.deposit(object_id, b"else", filename="a")
    script = 'File.read(client.find("filestore://#{given}/original").io.path)'
    assert ruby(served, script, object_id, REPOSITORY_FILESTORE=site.root) == "ours"


def test_a_gibibyte_goes_up_and_down_in_under_100_mb(site, ruby):
    site.settings |= ACCESS
    site.filestore("init")
    site.serve()
    script = """
    File.open("large", "w") { _1.truncate(2**30) }
    id = client.upload("large", Pathname("large"), filename: "large").id
    copied = File.open(File::NULL, "w") { IO.copy_stream(client.find(id).io, _1) }
    [copied, File.read("/proc/self/status")[/VmHWM:\\s*(\\d+)/, 1].to_i * 1024]
    """
    copied, peak = ruby(site, script, TMPDIR=site.folder, **UNMOUNTED)
    site.filestore("purge", "large", "--yes")
    assert copied == 2**30
    assert peak < 100e6
    assert not list(site.folder.glob("filestore*"))


def payloads(site):
    return {path.stat().st_ino for path in site.root.glob("**/data/**/*") if path.is_file()}


def contents_in_fedora(site):
    """The sha256 of every binary and snapshot by its Valkyrie id, as Fedora itself gives them."""

    def get(url, **headers):
        answer = requests.get(url, auth=site.fedora.auth, headers=headers)
        return answer if answer.ok else None

    contents = {}
    for object_id in site.store.ids():
        for file in site.store.version(object_id).files:
            uri = file.origin["uri"]
            listing = get(f"{uri}/fcr:versions", Accept="application/ld+json")
            nodes = [node["@id"] for node in listing.json()] if listing else []
            for url in [uri, *(node for node in nodes if "/fcr:versions/" in node)]:
                digest = hashlib.sha256(get(url).content).hexdigest()
                contents[url.replace("http:", "fedora:")] = digest
    return contents


def test_a_migrated_site_leaves_fedora_with_every_version(site, ruby, start_fedora, tmp_path):
    site.settings |= ACCESS
    site.filestore("init")
    with start_fedora(4, tmp_path / "fedora", in_memory=True) as fedora:
        site.fedora = fedora
        site.settings |= fedora.settings("prod")
        site.serve()
        assert replay(SUFIA, site.settings["FEDORA_URL"], "deposit").wrong == []
        site.migrate("run", "--copy-only")
        expected = contents_in_fedora(site)
        site.migrate("run")
    binaries = [each for each in expected if "/fcr:versions/" not in each]
    assert len(expected) > len(binaries) > 7

    read = "given.to_h { [_1, OpenSSL::Digest.hexdigest('SHA256', client.find(_1).io.read)] }"
    assert ruby(site, read, list(expected)) == expected
    assert ruby(site, read, list(expected), **UNMOUNTED) == expected

    before = payloads(site)
    as_hyrax_does = """
    given.to_h do |id|
      old = client.find(id)
      file_set = id[%r{([^/]+)/files/}, 1]
      new = client.upload(file_set, StringIO.new(old.io.read), filename: "respelled")
      [id, [new.id, id].map { |each| client.versions(each).map { [_1.version_id, _1.sha256] } }]
    end
    """
    for binary, (by_new_id, by_old_id) in ruby(site, as_hyrax_does, binaries).items():
        snapshots = {key: expected[key] for key in expected if key.startswith(f"{binary}/")}
        newest_first = [snapshots[key] for key in sorted(snapshots, reverse=True)]
        assert [digest for _, digest in by_new_id] == (newest_first or [expected[binary]])
        assert not snapshots or dict(by_old_id) == snapshots
    assert payloads(site) == before

    site.filestore("retire", "fedora")
    versioned = next(each for each in binaries if f"{each}/fcr:versions/version2" in expected)
    snapshot = f"{versioned}/fcr:versions/version1"
    go_on = """
    file, snapshot = given
    client.upload_version(file, StringIO.new("after Fedora"))
    seen = [client.find(file).io.read, client.find(snapshot).sha256]
    client.delete(file)
    seen + given.map { |id| failure { client.find(id) }.last[/answered (\\d+)/, 1] }
    """
    assert ruby(site, go_on, [versioned, snapshot]) == [
        "after Fedora",
        expected[snapshot],
        "410",
        "410",
    ]
    site.filestore("audit")


def test_the_gem_builds(site, program):
    built = site.folder / "built.gem"
    site.run((program("gem"), "build", "valkyrie-filestore.gemspec", "-o", built), cwd=GEM)
    with tarfile.open(built) as gem, tarfile.open(fileobj=gem.extractfile("data.tar.gz")) as data:
        assert {str(path.relative_to(GEM)) for path in GEM.glob("lib/**/*.rb")} < {*data.getnames()}
