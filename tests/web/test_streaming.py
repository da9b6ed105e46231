import io
import random
import threading

import pytest

from filestore.errors import DamageError
from filestore.fs.digests import CHUNK, CheckedReader, sha256_of
from filestore.http import streaming

CONTENT = random.Random(1).randbytes(9 * CHUNK + 5)


@pytest.fixture(params=[0, 1], ids=["in turn", "read ahead"], autouse=True)
def spare_cores(request, monkeypatch):
    monkeypatch.setattr(streaming, "_spare_cores", threading.Semaphore(request.param))
    threads = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= threads
    assert streaming._spare_cores.acquire(blocking=False) == bool(request.param)


def pieces(on_disk):
    reader = CheckedReader(io.BytesIO(on_disk), len(CONTENT), {"sha256": sha256_of(CONTENT)}, "a")
    return streaming.pieces_of(reader, len(CONTENT))


def test_a_large_file_arrives_whole():
    assert b"".join(pieces(CONTENT)) == CONTENT


@pytest.mark.parametrize("on_disk", [b"!" + CONTENT[1:], CONTENT[:-1]], ids=["changed", "short"])
def test_a_damaged_file_never_arrives_whole(on_disk):
    sent = []
    with pytest.raises(DamageError):
        sent.extend(pieces(on_disk))
    assert 0 < sum(map(len, sent)) < len(CONTENT)


def test_a_download_that_is_abandoned_leaves_no_thread_behind():
    body = pieces(CONTENT)
    assert CONTENT.startswith(next(body))
    body.close()
