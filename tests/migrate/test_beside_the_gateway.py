import threading
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import count

import pytest

from devtools.processes import MIGRATE
from tests.disks import read
from tests.gateway.conftest import Front, role, setting
from tests.migrate.test_procedures import id_of, is_content
from tests.proxy import behind_proxy
from tests.witness import assert_external, assert_in_fedora, labels_of

WARNING = "no gateway has ever served"


def test_everything_works_with_the_gateway_as_fedora_url_but_not_with_anothers(linked):
    uri = linked.filler.several()
    object_id = id_of(linked, uri)
    assert WARNING in linked.migrate("run", "--dry-run").errors
    (front := Front(linked)).start()
    linked.settings["FEDORA_URL"] = front.url
    other = {"REPOSITORY_FILESTORE": linked.folder / "another"}
    assert "gateway of another store" in linked.migrate("run", expect=2, **other).errors
    assert WARNING not in linked.migrate("run").errors
    assert_external(linked.filler.states)

    path = uri.removeprefix(front.direct)
    front.put(path, b"uploaded", "new.png")
    front.patch(path, f"{role('OriginalFile')}; {setting('hasMimeType', 'image/gif')}")
    front.call("POST", f"{path}/fcr:versions", Slug="version4")
    adapter = linked.adapter()
    assert adapter.deposit(object_id, b"deposited", "last.pdf").version == 5
    assert [each.version for each in adapter.versions(object_id)] == [1, 2, 3, 4, 5]
    with adapter.open(object_id, 4) as file:
        assert file.read() == b"uploaded"
    linked.migrate("verify")
    assert linked.migrate("run", "--json").summary["unchanged"] == 1

    linked.migrate("rollback")
    assert_in_fedora(linked.filler.states[1:], labels=False)
    reply = front.call("GET", f"{uri}/fcr:versions/version4")
    assert (reply.content, reply.headers["Content-Type"]) == (b"uploaded", "image/gif")
    assert linked.migrate("run", "--json").summary["versions"] == 0
    linked.migrate("verify")


def test_a_busy_writer_neither_waits_for_a_copy_nor_makes_it_fail(linked):
    uri = linked.filler.several()
    (front := Front(linked)).start()
    path, proxy = uri.removeprefix(front.direct), behind_proxy(linked)
    is_copying, has_written, written = threading.Event(), threading.Event(), []

    def hold_the_download(method, place):
        if method == "GET" and is_content(place):
            is_copying.set()
            assert has_written.wait(60)

    def write(process):
        assert is_copying.wait(60)
        for number in count(4):
            front.put(path, b"%d" % number, "thesis.pdf", "application/pdf")
            front.call("POST", f"{path}/fcr:versions", Slug=f"version{number}")
            assert front.call("GET", path).content == b"%d" % number
            written.append(number)
            has_written.set()
            if process.poll() is not None:
                return

    proxy.fault = hold_the_download
    process = linked.start(MIGRATE, "run", "--json")
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write, process)
        assert linked.finish(process).summary["migrated"] == 1
        writing.result()
    assert labels_of(uri) == [f"version{number}" for number in (1, 2, 3, *written)]
    assert_external(linked.filler.states[1:], labels=False)
    for number in written:
        assert front.call("GET", f"{path}/fcr:versions/version{number}").content == b"%d" % number
    assert read(linked.store, id_of(linked, uri)) == b"%d" % written[-1]
    linked.migrate("verify")


@pytest.mark.long
def test_a_writer_of_bytes_who_never_rests_is_caught_up_with(linked):
    """Each download finds the file replaced, until the run stops letting go of the object."""
    linked.filler.write(uri := linked.filler.new_binary(), b"first", "a.pdf")
    (front := Front(linked)).start(REPOSITORY_EXTERNAL_FILES="false")
    proxy, numbers, writes = behind_proxy(linked), count(), []
    pool = linked.enter_context(ThreadPoolExecutor(1))

    def write_meanwhile(method, place):
        if method == "GET" and is_content(place):
            body = b"%d" % next(numbers)
            writes.append(pool.submit(front.put, uri.removeprefix(front.direct), body))
            wait(writes[-1:], timeout=1.5)

    proxy.fault = write_meanwhile
    assert linked.migrate("run", "--json").summary["migrated"] == 1
    assert len([each.result() for each in writes]) > 3
    assert front.call("GET", uri).content == b"%d" % (len(writes) - 1)
