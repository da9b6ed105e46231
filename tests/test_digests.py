import errno
import fcntl
import hashlib
import os
import random

import pytest

from filestore.fs import direct_io
from filestore.fs.digests import measure_on_disk

MIB, FIRST_READ = 2**20, 2**16
LARGE = 20 * MIB + FIRST_READ


@pytest.fixture
def film(tmp_path, monkeypatch):
    monkeypatch.setattr(direct_io, "is_worthwhile", lambda: True)

    def make(size):
        body = random.Random(size).randbytes(size)
        (tmp_path / "film").write_bytes(body)
        digests = {name: hashlib.new(name, body).hexdigest() for name in ("sha256", "sha1")}
        return str(tmp_path / "film"), (size, digests)

    return make


def on_read(monkeypatch, number, action):
    """Have `action` stand in for one direct read. Returns each read's O_DIRECT flag."""
    flags, real = [], os.readv

    def readv(descriptor, buffers):
        flags.append(fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT)
        if len(flags) == number:
            return action(real, descriptor, buffers[0])
        return real(descriptor, buffers)

    monkeypatch.setattr(os, "readv", readv)
    return flags


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize(
    "size", [0, FIRST_READ, 16 * MIB - 1, 16 * MIB, LARGE - 1, LARGE, LARGE + 1, LARGE + 4097]
)
def test_every_byte_is_hashed_wherever_the_file_ends(film, size):
    path, expected = film(size)
    assert measure_on_disk(path, ["sha1"]) == expected


@pytest.mark.parametrize("number", [1, 2, 5])
@pytest.mark.parametrize(
    "action",
    [failing(errno.EINVAL), lambda real, descriptor, buffer: real(descriptor, [buffer[:8192]])],
    ids=["refused", "short"],
)
def test_ordinary_reads_go_on_where_direct_ones_stop(film, monkeypatch, number, action):
    path, expected = film(LARGE + 7)
    flags = on_read(monkeypatch, number, action)
    assert measure_on_disk(path, ["sha1"]) == expected
    assert flags == [os.O_DIRECT] * number


def test_a_filesystem_without_direct_reads_is_read_in_the_ordinary_way(film, monkeypatch):
    path, expected = film(LARGE)
    real = fcntl.fcntl

    def refuse(descriptor, command, flags=0):
        return (failing(errno.EINVAL) if flags & os.O_DIRECT else real)(descriptor, command, flags)

    monkeypatch.setattr(fcntl, "fcntl", refuse)
    reads = on_read(monkeypatch, 0, None)
    assert measure_on_disk(path, ["sha1"]) == expected
    assert not reads


def test_a_failing_disk_is_not_hidden_by_another_try(film, monkeypatch):
    path, _ = film(LARGE)
    on_read(monkeypatch, 3, failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output error"):
        measure_on_disk(path)


def test_without_huge_pages_a_large_file_leaves_the_cache_as_it_is_read(film, monkeypatch):
    (path, expected), forgotten = film(70 * MIB), []

    def note(descriptor, start, length, advice):
        if advice == os.POSIX_FADV_DONTNEED and length:
            forgotten.append((start // MIB, (start + length) // MIB))

    monkeypatch.setattr(direct_io, "is_worthwhile", lambda: False)
    monkeypatch.setattr(os, "posix_fadvise", note)
    assert measure_on_disk(path, ["sha1"]) == expected
    assert forgotten == [(0, 16), (16, 32), (32, 48)]
