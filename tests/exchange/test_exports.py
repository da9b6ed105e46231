"""Bags as others want them. `bagit` and `bagit_profile` are the independent judges."""

import json
import shutil

import bagit
import bagit_profile
import pytest

from filestore import Store
from tests.disks import digests_in, flip_bit

ALGORITHMS = ["md5", "sha1", "sha256", "sha512"]
ACCESS = ["Consortia", "Institution", "Restricted"]


def profile(identifier, required_tags, **fields):
    about = {"BagIt-Profile-Identifier": identifier, "BagIt-Profile-Version": "1.3.0"}
    return {
        "BagIt-Profile-Info": about | {"Source-Organization": "x", "Version": "1"},
        "Bag-Info": {name: {"required": True} for name in required_tags},
        "Manifests-Required": [],
        "Allow-Fetch.txt": False,
        "Accept-BagIt-Version": ["0.97", "1.0"],
    } | {name.replace("_", "-"): value for name, value in fields.items()}


# What Beyond the Repository 1.0 and APTrust 2.2 require, restated.
BEYOND = profile(
    "urn:example:btr",
    ["Source-Organization", "Bagging-Date", "Payload-Oxum"],
    Manifests_Allowed=ALGORITHMS,
    Tag_Manifests_Allowed=ALGORITHMS,
    Serialization="optional",
    Accept_Serialization=["application/zip", "application/x-tar", "application/gzip"],
)
APTRUST = profile(
    "urn:example:aptrust",
    ["Source-Organization"],
    Manifests_Required=["md5"],
    Manifests_Allowed=["md5", "sha256"],
    Tag_Manifests_Allowed=["md5", "sha256"],
    Tag_Files_Required=["aptrust-info.txt"],
    Serialization="required",
    Accept_Serialization=["application/tar", "application/x-tar"],
)
# APTrust publishes its profile in DART's form, which can describe aptrust-info.txt too.
APTRUST_FOR_DART = {
    "bagItProfileInfo": {"bagItProfileIdentifier": "urn:example:aptrust"},
    "acceptBagItVersion": ["0.97", "1.0"],
    "acceptSerialization": ["application/tar"],
    "serialization": "required",
    "tarDirMustMatchName": True,
    "allowFetchTxt": False,
    "manifestsRequired": ["md5"],
    "manifestsAllowed": ["md5", "sha256"],
    "tagManifestsAllowed": ["md5", "sha256"],
    "tagFilesAllowed": ["*", ""],
    "tags": [
        {
            "tagFile": file,
            "tagName": name,
            "required": True,
            "values": values,
            "defaultValue": default,
        }
        for file, name, values, default in [
            ("bagit.txt", "BagIt-Version", ["0.97", "1.0"], "0.97"),
            ("bag-info.txt", "Source-Organization", [], None),
            ("aptrust-info.txt", "Title", [], None),
            ("aptrust-info.txt", "Access", ACCESS, None),
            ("aptrust-info.txt", "Storage-Option", ["Standard", "Glacier-OH"], "Standard"),
        ]
    ],
}
SOURCE = ("--tag", "Source-Organization=Universität")


def saved(site, document):
    return "--profile", site.write("profile.json", json.dumps(document).encode())


def judged(site, name, document=None):
    """The bag in an archive, once it has passed."""
    shutil.unpack_archive(site.folder / name, site.folder / "unpacked")
    (folder,) = (site.folder / "unpacked").iterdir()
    assert folder.name == name.split(".")[0]
    bag = bagit.Bag(str(folder))
    bag.validate()
    if document:
        identifier = document["BagIt-Profile-Info"]["BagIt-Profile-Identifier"]
        judge = bagit_profile.Profile(identifier, json.dumps(document))
        assert judge.validate_serialization(str(site.folder / name))
        assert judge.validate(bag), judge.report
    return folder


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["out.tar", "out.zip", "out.tar.gz"])
def test_an_archive_holds_the_bag_and_says_what_it_leaves_out(site, store, book, filestore, name):
    ended = filestore("export", book, name, "--json")
    assert ended.records[0]["members_left_out"] == 2
    assert "2 members of book left out" in ended.errors
    assert digests_in(judged(site, name)) == digests_in(site.directory(book) / "versions/1")
    assert "exists" in filestore("export", book, name, expect=2).errors
    filestore("export", book, f"tree-{name}", "--format", "tree")
    filestore("import", book, f"tree-{name}", REPOSITORY_FILESTORE="other")
    assert Store(site.folder / "other").versions("page/1") == store.versions("page/1")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_work_goes_to_beyond_the_repository_with_its_members_in_order(site, book, filestore):
    filestore("export", book, "out.zip", "--members", *saved(site, BEYOND), *SOURCE)
    bag = judged(site, "out.zip", BEYOND)
    assert sorted(digests_in(bag / "data")) == [
        "members/001-page_2/café.tif",
        "members/002-volume/001-page_1/café.tif",
        "members/002-volume/notes.txt",
        "notes.txt",
    ]
    assert json.loads((bag / "members/002-volume/version.json").read_text())["members"] == [
        "page/1"
    ]
    filestore("validate", "out.zip", *saved(site, BEYOND))
    said = filestore("validate", "out.zip", *saved(site, APTRUST_FOR_DART), expect=1).output
    assert all(each in said for each in ("not a .zip", "manifest-md5.txt", "Title", "Access"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_aptrusts_tags_are_named_before_anything_is_written_and_then_met(site, book, filestore):
    words = ("export", book, "out.tar", *saved(site, APTRUST_FOR_DART))
    asked = filestore(*words, expect=2).errors
    assert all(f"--tag '{name}=" in asked for name in ("Source-Organization", "Title", "Access"))
    words += (*SOURCE, "--tag", "title=A = B")
    assert "Consortia or" in filestore(*words, "--tag", "Access=Public", expect=2).errors
    assert not list(site.folder.glob("out*"))
    filestore(*words, "--tag", "Access=Restricted")
    info = (judged(site, "out.tar", APTRUST) / "aptrust-info.txt").read_text()
    assert info == "Title: A = B\nAccess: Restricted\nStorage-Option: Standard\n"
    filestore("validate", "out.tar", *words[3:5])
    (site.folder / "out.tar").rename(site.folder / "renamed.tar")
    assert "named renamed" in filestore("validate", "renamed.tar", *words[3:5], expect=1).output


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_strict_profile_gets_its_version_and_only_its_tag_files(site, book, filestore):
    only = {"Manifests_Allowed": ["sha512"], "Tag_Manifests_Required": ["sha1"]}
    only |= {"Tag_Files_Allowed": ["a/*"], "Tag_Files_Required": ["a/b.txt"]}
    strict = profile("urn:x", ["Bag-Size"], Accept_BagIt_Version=["0.97"], **only)
    strict["Accept-Serialization"] = ["application/x-tar"]
    words = ("export", book, "out.tar", *saved(site, strict))
    assert "--tag 'a/b.txt/NAME=" in filestore(*words, expect=2).errors
    assert "does not allow version.json" in filestore(*words, "--tag", "a/b.txt/N=1").errors
    judged(site, "out.tar", strict)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["out", "--profile", "profile.json"], "wants a .tar file"),
        (["out", "--profile", "http://127.0.0.1:1/p.json"], "never fetched"),
        (["out", "--profile", "store/filestore.json"], "not a BagIt Profile"),
        (["out", "--tag", "Title"], "NAME=VALUE"),
        (["out", "--tag", "A=b\nPayload-Oxum: 1.1"], "one line"),
        (["out", "--tag", "Payload-Oxum=1.1"], "worked out"),
        (["out", "--tag", "../a.txt/A=b"], "not a path"),
        (["out", "--tag", "data/a.txt/A=b"], "cannot hold tags"),
    ],
)
def test_what_cannot_be_written_is_refused(site, book, filestore, words, cause):
    saved(site, APTRUST)
    assert cause in filestore("export", book, *words, expect=2).errors
    assert not list(site.folder.glob("out*"))


def test_no_member_is_left_out_in_silence_and_damage_leaves_no_file(site, store, book, filestore):
    store.withdraw("page/2")
    assert "page/2 is withdrawn" in filestore("export", book, "a.tar", "--members").errors
    flip_bit(site.directory("page/1") / "data/café.tif")
    for name in ("b.tar", "b.zip", "b"):
        assert "is damaged" in filestore("export", book, name, "--members", expect=1).errors
    with store.change("volume") as change:
        change.set_members(["lost"])
    assert "volume > lost" in filestore("export", book, "b.tar", "--members", expect=1).errors
    assert not list(site.folder.glob("b*"))
