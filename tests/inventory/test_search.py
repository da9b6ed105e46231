import csv
import hashlib
import io
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from devtools.old_stores import write_snapshot
from devtools.showcase import PAGES, VOLUME, fill
from filestore import InputError
from filestore.inputs.config import load_settings
from filestore.inventory import search
from filestore.inventory.search import Query
from filestore.inventory.updating import Inventory
from filestore.store.lookup import root_of
from tests.disks import flip_bit
from tests.sites import Site

RESUME = "Résumé [final].txt"


def inventory_of(site, *patience):
    settings = load_settings(site.settings)
    return Inventory(settings, root_of(settings), *patience)


def found(site, words="", **filters):
    with inventory_of(site).current() as (database, gap):
        assert gap is None
        return [(each.id, each.name) for each in search.find(database, Query(words, **filters))]


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("shelf")) as site:
        fill(site.store)
        for number, name in enumerate(
            ["Straße Łódź.pdf", "古い日本語の本.pdf", '100%_"a" OR b*.pdf', "\udcff.pdf"]
        ):
            site.store.deposit(f"ark:/{number}", b"%d" % number, filename=name)
        write_snapshot(site.folder / "boar", 1, "photos", {"trip/sea.jpg": b"the sea"})
        site.migrate("from-boar", "boar")
        yield site


def test_the_file_named_x_is_found_with_no_audit(shelf):
    [record] = shelf.filestore("find", "--name", RESUME, "--json").records
    file, version = shelf.store.version("notes").file(), shelf.store.version("notes")
    assert record == {
        "id": "notes",
        "version": 2,
        "name": RESUME,
        "size": 18,
        "sha256": file.sha256,
        "mime_type": "text/plain",
        "created": version.created,
        "format": None,
    }


@pytest.mark.parametrize(
    ("words", "object_id"),
    [
        ("RESUME", "notes"),
        ("re\u0301sume\u0301 fin", "notes"),
        ("muller - GARDEN", VOLUME),
        ("fougere", PAGES[0]),
        ("strasse lodz", "ark:/0"),
        ("日本語", "ark:/1"),
        ("ark:/2", "ark:/2"),
        ('"a" OR b*', "ark:/2"),
        ("%", "ark:/2"),
        ("trip sea", "photos"),
        ("plate07", "plate07"),
    ],
)
def test_words_are_found_whatever_their_case_accents_or_signs(shelf, words, object_id):
    assert {each for each, _ in found(shelf, words)} == {object_id}


@pytest.mark.parametrize(
    "words", ["notes OR interview", "notes NOT ash", "text:notes", "日語", "' --"]
)
def test_words_are_never_operators(shelf, words):
    assert found(shelf, words) == []


@given(
    st.sampled_from(["words", "name", "type", "format", "digest", "since"]),
    st.text(st.characters() | st.sampled_from("\"'*[]^%_(){}:\0\udcff")),
)
def test_any_text_gives_an_answer_or_a_clear_refusal(shelf, part, text):
    try:
        assert set(found(shelf, **{part: text})) <= set(found(shelf))
    except InputError:
        assert part in ("digest", "since")


def test_patterns_and_types_choose_files(shelf):
    assert len(found(shelf, name="PLATE0[!1].*")) == len(PAGES) - 1
    assert found(shelf, name="sea.*") == found(shelf, name="trip/*") == [("photos", "trip/sea.jpg")]
    assert found(shelf, name="\udcff.pdf") == [("ark:/3", "\udcff.pdf")]
    assert (
        len(found(shelf, type="image")) == len(found(shelf, type="IMAGE/*")) == 2 * len(PAGES) + 1
    )
    assert found(shelf, "ash", type="image/png") == [("plate01", "plate01.png")]


def test_the_file_with_this_checksum_is_found_by_any_that_was_recorded(shelf):
    md5, sha256 = (hashlib.new(each, b"the sea").hexdigest() for each in ("md5", "sha256"))
    for digest in (sha256, sha256[:12], md5.upper(), f"urn:md5:{md5}"):
        assert found(shelf, digest=digest) == [("photos", "trip/sea.jpg")]
    draft = hashlib.sha256(b"A first draft.\n").hexdigest()
    assert "--all-versions" in shelf.filestore("find", "--digest", draft).errors
    assert found(shelf, digest=draft, all_versions=True) == [("notes", "draft.txt")]
    assert "not a checksum" in shelf.filestore("find", "--digest", "xyz", expect=2).errors


@pytest.mark.integration
def test_last_weeks_deposits_leave_out_what_is_older(shelf):
    old = [("photos", "trip/sea.jpg")]
    recent = [each for each in found(shelf) if each not in old]
    week_ago = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 7 * 86400))
    assert found(shelf, since="7d") == found(shelf, since=week_ago) == recent
    for day in ("2011", "2011-03", "2011-03-13", "2011-03-13T07:06:41Z"):
        assert found(shelf, since=day, until=day) == old
    assert found(shelf, until="2011-03-12") == []
    assert "not a date" in shelf.filestore("find", "--since", "13/03/2011", expect=2).errors


def test_csv_keeps_a_name_from_running(site):
    site.store.deposit("abc", b"1", filename="=cmd(),a.txt")
    [row] = csv.DictReader(io.StringIO(site.filestore("find", "--csv").output))
    assert (row["id"], row["name"], row["format"]) == ("abc", "'=cmd(),a.txt", "")


def test_a_new_title_a_withdrawal_and_a_purge_show_at_once(library):
    assert len(found(library, "ash")) == 2
    with library.store.change("plate01") as change:
        change.set_metadata({"title": "Oak"})
    assert (found(library, "ash"), len(found(library, "oak"))) == ([], 2)
    library.store.withdraw("plate01")
    assert (found(library, "oak"), len(found(library, "oak", all_versions=True))) == ([], 2)
    library.filestore("purge", "plate01", "--yes")
    assert found(library, "plate01", all_versions=True) == []


def test_damage_is_found_by_file_in_any_version(library):
    flip_bit(library.directory("notes") / "versions/1/data/draft.txt")
    flip_bit(library.directory("plate01") / "data/plate01.png")
    assert "never been checked" in library.filestore("find", "--damaged").errors
    library.filestore("audit", expect=1)
    assert found(library, damaged=True) == [("notes", "draft.txt"), ("plate01", "plate01.png")]


@pytest.mark.parametrize(
    ("stored", "typed", "is_found"),
    [
        *(("Hawaiʻi", each, True) for each in ("hawaii", "Hawai'i", "Hawai’i", "HAWAIʻI")),
        ("Hawaii", "Hawaiʻi", True),
        ("Mīkhāʾīl", "mikhail", True),
        ("Tatʹi\ufe20a\ufe21na", "tatiana", True),
        ("L’Atlas", "atlas", True),
        ("שָׁלוֹם", "שלום", True),
        ("كِتَـــاب", "كتاب", True),
        ("ܫܠܳܡܳܐ", "ܫܠܡܐ", True),
        ("Ὅμηρος", "ομηροσ", True),
        ("manu\xadscript", "manuscript", True),
        ("किताब", "किताब", True),
        ("काम", "कम", False),
        ("कील", "कुल", False),
        ("படம்", "பாடம்", False),
        ("ガラス", "カラス", False),
    ],
)
def test_marks_that_no_one_types_are_ignored_and_those_that_are_letters_are_not(
    site, stored, typed, is_found
):
    with site.store.change("abc") as change:
        change.set_metadata({"title": stored})
    assert bool(found(site, typed)) == is_found


def test_descriptions_creators_and_subjects_are_searched_as_they_are_now(site):
    site.store.deposit("abc", b"1", filename="a.txt")
    described = {"dc:creator": [{"name": "Okafor"}], "Subject": ["Rivers"], "shelf": "cellar"}
    for description, gone in (("A map of the delta", "estuary"), ("An estuary", "delta")):
        with site.store.change("abc") as change:
            change.set_metadata(described | {"description": description})
        assert found(site, f"okafor rivers {description}") == [("abc", "a.txt")]
        assert found(site, gone) == found(site, "cellar") == []
