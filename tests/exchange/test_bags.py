import hashlib
import io
import shutil
import tarfile
import zipfile

import bagit
import pytest

from filestore import DamageError
from filestore.exchange.bags import import_bag
from filestore.exchange.validation import validate
from filestore.store.edits import Edit
from filestore.store.root import Root
from tests.disks import digests_in, flip_bit, read, validate_store

ODDITIES = {
    "made-with-md5sum-tools": "md5sum",
    "relative-path": "relative path",
    "same-filename-listed-twice-with-different-normalization": "normalization",
    "special-system-files": "system file",
}


@pytest.fixture
def bag(site):
    folder = site.write("bag/caf\u00e9/a b.txt", b"payload").parent.parent
    bagit.make_bag(str(folder), {"Source-Organization": "An Archive"}, checksums=["md5", "sha512"])
    return folder


def test_each_bag_of_the_conformance_suite_gets_its_result(site, store, public_data):
    bags, root = sorted(public_data("bagit").glob("v*/*/*")), Root(str(site.root))
    assert len(bags) > 30
    for path in bags:
        result, kind, object_id = validate(str(path)), path.parent.name, "/".join(path.parts[-3:])
        assert bool(result.errors) == (kind in ("invalid", "linux-only")), (path, result.errors)
        if result.errors:
            with pytest.raises(DamageError):
                import_bag(root, object_id, str(path), "", Edit())
            assert not site.directory(object_id).exists()
            continue
        assert kind == "valid" or ODDITIES[path.name] in " ".join(result.warnings)
        version, _ = import_bag(root, object_id, str(path), "", Edit())
        assert {file.name: file.sha256 for file in version.files} == digests_in(path / "data")
    validate_store(site.root)


@pytest.mark.parametrize("packing", [None, "zip", "tar", "gztar"])
@pytest.mark.integration
def test_a_bag_comes_in_with_its_bag_info_however_it_is_packed(site, store, bag, packing):
    source = (
        shutil.make_archive(str(site.folder / "sent"), packing, site.folder, "bag")
        if packing
        else bag
    )
    assert "is valid" in site.filestore("validate", source).output
    site.filestore("import", "abc", source)
    assert read(store, "abc", "caf\u00e9/a b.txt") == b"payload"
    assert bagit.Bag(str(site.directory("abc"))).info["Source-Organization"] == "An Archive"


def test_a_damaged_bag_is_named_and_not_imported(site, bag):
    flip_bit(bag / "data/caf\u00e9/a b.txt")
    assert "a b.txt has md5" in site.filestore("validate", bag, expect=1).output
    assert "not valid" in site.filestore("import", "abc", bag, expect=1).errors
    assert not site.directory("abc").exists()


def test_fetch_txt_is_never_followed(site, bag):
    url = site.adapter().deposit("remote", b"payload", "a").url
    site.serve("--access-log")
    (bag / "data/caf\u00e9/a b.txt").unlink()
    (bag / "fetch.txt").write_text(f"{url} 7 data/caf\u00e9/a b.txt\n", encoding="utf-8")
    assert "never followed" in site.filestore("import", "abc", bag, expect=1).errors
    assert "/binaries/" not in next(site.folder.glob("serve-*.log")).read_text()


EMPTY = hashlib.md5().hexdigest()
DECLARATION = "BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n"


@pytest.mark.parametrize(
    ("name", "text", "errors", "warnings"),
    [
        ("bagit.txt", f"\ufeff{DECLARATION}", 1, 0),
        ("bagit.txt", DECLARATION.replace("0.97", ".97"), 1, 0),
        ("bagit.txt", DECLARATION.replace("UTF-8", "Klingon"), 1, 0),
        ("bagit.txt", DECLARATION.replace("\n", "\r\n"), 0, 0),
        ("fetch.txt", "http://example.invalid/ - ../../outside\n", 1, 0),
        ("fetch.txt", "nonsense\n", 1, 0),
        ("manifest-md5.txt", f"{EMPTY} data/a\n{EMPTY} data/a\n", 0, 1),
        ("manifest-md5.txt", f"{EMPTY} data/a\n{EMPTY} data/A\n", 0, 1),
        ("manifest-md5.txt", f"{EMPTY} data/a\n{EMPTY} ~/a\n", 1, 0),
        ("manifest-md5.txt", f"{EMPTY.upper()}\tdata/a \r\n\r\n", 0, 0),
    ],
)
def test_a_bags_oddities_are_judged_by_the_specification(site, name, text, errors, warnings):
    files = {"bagit.txt": DECLARATION, "data/a": "", "manifest-md5.txt": f"{EMPTY} data/a"}
    for path, content in (files | {name: text}).items():
        site.write(f"bag/{path}", content.encode())
    result = validate(str(site.folder / "bag"))
    assert (len(result.errors), len(result.warnings)) == (errors, warnings)


def test_a_bag_without_its_declaration_is_not_taken_for_a_plain_directory(site, bag):
    (bag / "bagit.txt").unlink()
    assert "bagit.txt is missing" in site.filestore("import", "abc", bag, expect=1).errors
    site.filestore("import", "abc", bag, "--format", "directory")


def test_a_version_1_0_manifest_has_its_percent_escapes_decoded(site):
    digest = hashlib.sha256(b"").hexdigest()
    site.write("bag/bagit.txt", b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n")
    site.write("bag/manifest-sha256.txt", f"{digest}  data/50%25%0A.txt\n".encode())
    site.write("bag/data/50%\n.txt", b"")
    assert validate(str(site.folder / "bag")).errors == []


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("../escaped", tarfile.REGTYPE),
        ("{}/escaped", tarfile.REGTYPE),
        ("bag/a", tarfile.SYMTYPE),
        ("bag/a", tarfile.LNKTYPE),
    ],
)
def test_an_archive_cannot_reach_outside_its_folder(site, name, kind):
    member = tarfile.TarInfo(name.format(site.folder))
    member.type, member.linkname = kind, str(site.write("private", b"x"))
    with tarfile.open(site.folder / "sent.tar", "w") as archive:
        archive.addfile(member, io.BytesIO())
    assert (
        "not unpacked"
        in site.filestore("validate", "sent.tar", expect=1, TMPDIR=site.folder).errors
    )
    assert {path.name for path in site.folder.iterdir()} == {"sent.tar", "private"}


def test_an_archive_cannot_expand_past_the_limit_and_a_cut_one_is_named(site):
    with zipfile.ZipFile(site.folder / "sent.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bag/data/zeros", bytes(2**24))
    ended = site.filestore("import", "abc", "sent.zip", "--max-unpacked", "1MiB", expect=1)
    assert "limit of 1.0 MiB" in ended.errors
    with tarfile.open(site.folder / "sent.tgz", "w:gz") as archive:
        archive.add(site.write("noise", hashlib.shake_128().digest(100_000)), "bag/noise")
    site.write("sent.tgz", (site.folder / "sent.tgz").read_bytes()[:50_000])
    assert "damaged" in site.filestore("validate", "sent.tgz", expect=1).errors


def test_an_exported_version_is_a_plain_bag_that_comes_back_with_its_names(site, store):
    store.deposit("abc", b"one", filename="50%?.png", mime_type="image/x-odd")
    store.deposit("abc", b"two", filename="b")
    site.filestore("export", "abc", "out", "--version", 1)
    bagit.Bag(str(site.folder / "out")).validate()
    assert (site.folder / "out/data/50__.png").stat().st_nlink == 1
    site.filestore("import", "copy", "out")
    assert store.version("copy").files == store.version("abc", 1).files
