"""Bags as people pack them, and archives that ask for too much."""

import bz2
import gzip
import hashlib
import io
import lzma
import struct
import tarfile
import zipfile
import zlib

import inflate64
import pytest

from devtools.processes import FILESTORE
from filestore import limits
from tests.disks import read

APPLE_DOUBLE = b"\0\x05\x16\x07\0\x02\0\0Mac OS X"


def zip_of(entries, system=0):
    """Each is a name in bytes, a method, the packed bytes, and the size and CRC of the content."""
    body = listing = b""
    for name, method, packed, size, crc in entries:
        fields = struct.pack("<5H3L2H", 21, 0, method, 0, 33, crc, len(packed), size, len(name), 0)
        place = struct.pack("<3H2L", 0, 0, 0, 0, len(body))
        listing += b"PK\1\2" + bytes([20, system]) + fields + place + name
        body += b"PK\3\4" + fields + name + packed
    end = struct.pack("<4H2LH", 0, 0, len(entries), len(entries), len(listing), len(body), 0)
    return body + listing + b"PK\5\6" + end


def stored(files, spell=str.encode):
    return [(spell(name), 0, data, len(data), zlib.crc32(data)) for name, data in files.items()]


def deflated64(files):
    def pack(data):
        deflater = inflate64.Deflater()
        return deflater.deflate(data) + deflater.flush()

    return zip_of([(name, 9, pack(data), *rest) for name, _, data, *rest in stored(files)])


def zipped(files, method):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tar_of(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return data.getvalue()


def backslashed(name):
    return name.replace("/", "\\").encode()


PACKINGS = {
    "deflate64": deflated64,
    "bzip2": lambda files: zipped(files, zipfile.ZIP_BZIP2),
    "lzma": lambda files: zipped(files, zipfile.ZIP_LZMA),
    "powershell": lambda files: zip_of(stored({"bag/data/": b""} | files, backslashed)),
    "backslashes from anywhere": lambda files: zip_of(stored(files, backslashed), system=3),
    "no folder": lambda files: zip_of(stored(files, lambda name: name[4:].encode())),
    "tar.bz2": lambda files: bz2.compress(tar_of(files)),
    "tar.xz in two streams": lambda files: b"".join(
        lzma.compress(part, preset=0) for part in (tar_of(files)[:999], tar_of(files)[999:])
    ),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_bag_is_read_however_it_was_packed(site, store, filestore, files_of_bag, packing):
    content = bytes(range(256)) * 5000
    filestore("import", "abc", site.write("sent", PACKINGS[packing](files_of_bag(content=content))))
    assert read(store, "abc", "café.txt") == content


@pytest.mark.parametrize(
    ("name", "code_page"), [("café", 437), ("søn", 850), ("книга", 866), ("表示", 932)]
)
def test_names_in_a_windows_code_page_are_read(
    site, store, filestore, files_of_bag, name, code_page
):
    data = zip_of(stored(files_of_bag(name), lambda each: each.encode(f"cp{code_page}")))
    filestore("import", "abc", site.write("sent.zip", data))
    assert list(store.version("abc").tree) == [name]


def test_what_a_mac_adds_is_named_and_left_out(site, store, filestore, files_of_bag):
    files = files_of_bag("._listed", APPLE_DOUBLE)
    added = ["._bag", "bag/._bagit.txt", "bag/data/._a", "bag/data/.DS_Store", "__MACOSX/bag/._b"]
    site.write("sent.tgz", gzip.compress(tar_of(files | dict.fromkeys(added, APPLE_DOUBLE))))
    said = filestore("import", "abc", "sent.tgz").errors
    assert all(each in said for each in ("._bagit.txt", "data/._a", ".DS_Store", "__MACOSX"))
    assert list(store.version("abc").tree) == ["._listed"]
    site.write("other.tar", tar_of(files | {"bag/data/._notes": b"someone's own"}))
    assert "._notes is not listed" in filestore("validate", "other.tar", expect=1).output
    site.write("made/bag/data/._a", APPLE_DOUBLE)
    assert "delete it" in filestore("validate", "made/bag", expect=1).output


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("bag-info.txt", b"A: b\r\nC: Universit\xe4t\r\n", "bag-info.txt, line 2, is not in UTF-8"),
        ("manifest-md5.txt", b"\n\n00  data/caf\xe9\n", "manifest-md5.txt, line 3, is not in"),
        ("bag-info.txt", b"A: b\nwrapped\n", "bag-info.txt, line 2, is not `Name: value`"),
        ("manifest-md5.txt", b"?\n" * 5000, "too many faults"),
    ],
    ids=["info", "manifest", "wrapped", "garbage"],
)
def test_a_bad_tag_file_is_named_with_its_line(site, filestore, files_of_bag, name, data, said):
    site.write("sent.tar", tar_of(files_of_bag() | {f"bag/{name}": data}))
    assert said in filestore("validate", "sent.tar", expect=1).output


SOUND = tar_of({"a": b"1", "b": b"2"})
GZIPPED = gzip.compress(SOUND)


@pytest.mark.parametrize(
    ("data", "status", "said"),
    [
        (b"7z\xbc\xaf\x27\x1c", 2, "Unpack it"),
        (b"Rar!\x1a\x07", 2, "Unpack it"),
        (zip_of([(b"a", 98, b"?", 1, 0)]), 1, "method 98. Unpack it"),
        (zip_of([(b"a", 12, bz2.compress(b"longer"), 1, 0)]), 1, "damaged"),
        (zip_of(stored({"a": b"1"}))[:-30], 1, "damaged"),
        (zip_of(stored({"..\\a": b"1"})), 1, "outside its folder"),
        (SOUND[:1024], 1, "breaks off"),
        (SOUND[:1024] + b"?" + SOUND[1025:], 1, "breaks off"),
        (SOUND[:1024] + bytes(512) + SOUND[1536:], 1, "follows its end"),
        (GZIPPED[:-8] + bytes(4) + GZIPPED[-4:], 1, "damaged"),
        (tar_of({"a/" * 1000 + "b": b""}), 2, "limit of 200 folders"),
        (tar_of({"a" * 5000: b""}), 2, "limit of 4,096"),
        (
            zip_of(
                [(b"a", 14, b"\t\4\5\0]\0\0\0\x7f", 2**26 + 1, 0), *stored({"b": bytes(2**16)})]
            ),
            2,
            "limit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_archive_that_cannot_be_trusted_is_refused_with_why(site, filestore, data, status, said):
    assert said in filestore("validate", site.write("sent", data), expect=status).errors


def test_a_limit_is_moved_by_an_env_file(site, filestore, files_of_bag):
    site.write("sent.zip", zipped(files_of_bag(), zipfile.ZIP_STORED))
    for most, status in ((4, 2), (5, 0)):
        site.write("env", f"{limits.ZIP_ENTRIES.variable}={most}".encode())
        filestore("validate", "sent.zip", "--env-file", "env", expect=status)


def test_a_few_bytes_that_expand_without_end_are_refused_in_little_memory(site):
    zeros, header = bz2.compress(bytes(2**25)), tarfile.TarInfo("././@LongLink")
    header.type, header.size = tarfile.GNUTYPE_LONGNAME, 2**30
    hostile = {
        "honest.zip": (zip_of([(b"a", 12, zeros, 2**30, 0)]), 2),
        "lying.zip": (zip_of([(b"a", 12, zeros, 10, 0)]), 1),
        "name.tbz": (bz2.compress(header.tobuf(tarfile.GNU_FORMAT)) + zeros * 32, 2),
    }
    for name, (data, status) in hostile.items():
        _, peak = site.measure(FILESTORE, "validate", site.write(name, data), expect=status)
        assert peak < 150 * 10**6


def test_a_tar_with_no_closing_blocks_is_judged_by_its_manifest(site):
    digests = {name: hashlib.md5(name.encode()).hexdigest() for name in ("a", "b")}
    manifest = "".join(f"{digest}  data/{name}\n" for name, digest in digests.items())
    files = {
        "bag/bagit.txt": b"BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n",
        "bag/manifest-md5.txt": manifest.encode(),
        "bag/data/a": b"a",
        "bag/data/b": b"b",
    }
    # Each entry is a header and one block. The tar is cut after so many bytes.
    for length, status in ((1024, 1), (3072, 1), (3072 + 100, 1), (4096, 0)):
        site.write("bag.tar", tar_of(files)[:length])
        site.filestore("import", "abc", "bag.tar", expect=status)
    assert read(site.store, "abc", "b") == b"b"
