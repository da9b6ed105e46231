"""Lists, settings and JSON as people save them, and their text as it is shown again."""

import datetime
import json
import re
import tarfile

import openpyxl
import pytest

from devtools.processes import PROJECT
from filestore import ConfigurationError, InputError, limits
from filestore.bag import names
from filestore.exchange.profiles import read_profile
from filestore.inputs.config import load_settings
from filestore.inputs.envfiles import read_env_file
from filestore.inputs.idlists import read_ids
from filestore.text import cell
from migrate.results.logs import ids_in
from tests.inprocess import Filestore

IDS = ["demo:1", "demo:2", "demo:3"]


@pytest.fixture
def filestore(site, monkeypatch):
    return Filestore(site, monkeypatch)


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "file").write_bytes(data if isinstance(data, bytes) else data.encode())
        return str(tmp_path / "file")

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(*sheets):
        book = openpyxl.Workbook()
        for rows in sheets:
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "ids.xlsx")
        return str(tmp_path / "ids.xlsx")

    return save


@pytest.mark.parametrize(
    "data",
    [
        "demo:1, demo:2, demo:3\n",
        "demo:1;demo:2;demo:3;",
        '"demo:1"\t"demo:2"\t"demo:3"',
        "demo:1 demo:2 demo:3",
        "#,id,title\r\n1,demo:1,A\r\n2,demo:2,B\r\n3,demo:3,C",
        "Theses\n# of pages\tPID\n1\tdemo:1\n# note\n2\tdemo:2\n3\tdemo:3",
        "# sorted by date, id\ndemo:1\ndemo:2\ndemo:3",
        "# was: title,id\nid,title\ndemo:1,a\ndemo:2,b\ndemo:3,c",
        "demo:1,\ndemo:2,\ndemo:3",
        "- demo:1\n- demo:2\n- demo:3\n",
        "| Title | PID |\n|---|---|\n| a | demo:1 |\n| b, c | demo:2 |\n| d | demo:3 |\n",
        "Theses, 2020\n\nid\ndemo:1\nid\ndemo:2\ndemo:3\n",
        "id      title\ndemo:1  a b\ndemo:2  c\ndemo:3\n",
        ",demo:1,A map\n,demo:2,Letters\n,demo:3,\n",
        "Title;ID\r\nRésumé, final;demo:1\r\nb;demo:2\u00a0\r\nc, d;demo:3\r\n".encode("cp1252"),
        "Title,ID\rRésumé,demo:1\rb,demo:2\rc,demo:3".encode("mac-roman"),
    ],
)
def test_a_list_gives_all_its_ids(saved, data):
    assert list(ids_in(saved(data))) == IDS


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("a, b, c\nd, e, f\n", "line 1, may have several ids"),
        ("demo:1,demo:2\ndemo:3\n", "line 1, may have several ids"),
        ("id,title\np1,A\n#REF!,B\n", "line 3, has the spreadsheet error"),
        ("p1\n#N/A\n", "line 2, has the spreadsheet error"),
        ("ID,PID\n1,p:1\n", "both ID and PID"),
        ("ab1, cde", "line 1, may have several ids"),
        ('id,title\n\na1,"Open\nb2,x\n', "line 3, cannot be read"),
        (b"id\na1\ncaf\xe9\n", "line 3, is not UTF-8"),
        ("ID;PWXL;N;E\nC;Y1;X1;K1\n", "is SYLK"),
        ('<?xml version="1.0"?>\n<Workbook/>', "is XML"),
        ('["a", "b"]', "is JSON"),
        (b"PK\3\4 cut off", "is no spreadsheet"),
        pytest.param("a\n" + "b" * 2**21, "line 2, is over the limit", id="long line"),
    ],
)
def test_a_list_that_could_be_misread_is_refused(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        list(read_ids(saved(data)))


def test_a_workbook_gives_its_ids_as_they_were_typed(workbook):
    rows = [["Theses to migrate"], [], ["Date", "ID"], [datetime.date.today(), "demo:1"], [1.5, 12]]
    path = workbook([["Read me"]], rows)
    assert list(read_ids(path)) == list(ids_in(path)) == ["demo:1", "12"]


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ([[["id"], [datetime.time(1, 30)]]], "line 2, has an id that a spreadsheet"),
        ([[["id"], [12345678901234567]]], "rounded"),
        ([[["id"], ["a"]], [["id"], ["b"]]], "several sheets"),
        ([[["id"], *[[]] * 50_000, {"XFD": "far"}]], "needs over 400 MiB"),
    ],
)
def test_a_workbook_that_could_be_misread_is_refused(workbook, sheets, cause):
    with pytest.raises(InputError, match=cause):
        list(read_ids(workbook(*sheets)))


@pytest.mark.parametrize(
    ("line", "first", "second"),
    [
        ("export {0}=a {1}=b", "a", "b"),
        ("{0}='a b' {1}=\"c#d\" # it's a note", "a b", "c#d"),
        ("{0}=a; export {1}=b;", "a", "b"),
        ("{0}=a;{1}=b", "a", "b"),
        ("{0}=/my files\n{1}=a$b;c=d`", "/my files", "a$b;c=d`"),
        ("{0}='$HOME'\n{1}= # none yet", "$HOME", ""),
    ],
)
def test_a_line_of_settings_means_what_it_would_to_a_shell(saved, line, first, second):
    both = "REPOSITORY_FILESTORE", "FEDORA_PASSWORD"
    data = b"# Caf\xe9\n" + line.format(*both).encode()
    assert read_env_file(saved(data)) == dict(zip(both, (first, second), strict=True))


@pytest.mark.parametrize(
    "value",
    [
        "$PWD/a",
        '"${HOME}"',
        "$(pwd)",
        "%USERPROFILE%\\bin",
        "a filestore ls",
        "a B=c run",
        "a \\",
        "a;",
        "“a”",
        "'a",
        "\0",
    ],
)
def test_a_setting_that_a_shell_would_read_otherwise_is_refused_by_line(saved, value):
    with pytest.raises(ConfigurationError, match="line 2, "):
        load_settings({}, saved(f"\nREPOSITORY_FILESTORE={value}\n"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "is empty"),
        ('```json\n{"a": 1}\n```', "line 1, is not JSON: it has a code fence"),
        ('{"a": 1,\n // why\n "b": 2}', "line 2, is not JSON: it has a comment"),
        ('{"a": 1}\n# why', "line 2, is not JSON: it has a comment"),
        ('{"a": [1,]}', "has a comma"),
        ("{“a”: 1}", "straight double quotes"),
        ("{a: 1}", "straight double quotes"),
        ('{"a": True}', "spells true"),
        ('{"a": "C:\\data"}', "backslash"),
        ('{"a": 1', "breaks off"),
        ('{"a": 1}{"b": 2}', "goes on after"),
        ('{"a": 1, "a": 2}', "given twice"),
        ('{"a": 12345678901234567890.123456789}', "put in quotes"),
        ('{"a": 1e-400}', "put in quotes"),
        ("[1]", "must be a JSON object"),
        (b'{\n"a": "M\xfcller"}', "line 2, is not UTF-8"),
        pytest.param("[" * 10**5, "limit of 100 levels", id="deep"),
    ],
)
def test_metadata_that_is_not_json_is_refused_with_its_cause(site, filestore, saved, text, cause):
    assert cause in filestore("metadata", "abc", "--set", saved(text), expect=2).errors
    assert not site.directory("abc").exists()


def test_text_is_shown_as_typed_but_for_what_would_steer_the_screen(store, filestore, saved):
    value = {"by": "Müller 書", "odd": "\u202e\x9b\x1b"}
    filestore("metadata", "abc", "--set", saved(json.dumps(value)))
    shown = filestore("metadata", "abc").output
    assert (json.loads(shown), "Müller 書" in shown, "\\u202e\\u009b" in shown) == (
        value,
        True,
        True,
    )
    store.deposit("a\u202egpj.exe", b"")
    assert "a\\u202egpj.exe\n" in filestore("ls").output
    assert cell("\x1b[2J\u202ea\nb") == "\\x1b[2J\\u202ea\nb"


def test_a_mistyped_command_gets_a_suggestion(filestore):
    assert "Did you mean audit?" in filestore("audti", expect=2).errors


def test_names_that_clash_once_cut_take_a_few_tries_each(monkeypatch):
    tries, disk_name = [], names.disk_name
    monkeypatch.setattr(names, "disk_name", lambda *given: tries.append(0) or disk_name(*given))
    paths = names.DiskPaths("data")
    assigned = {paths.assign([f"{'n' * 300}{number}.tif"]) for number in range(2000)}
    assert (len(assigned), len(tries) <= 3 * 2000) == (2000, True)


def test_the_manual_has_every_limit_and_the_variable_that_lifts_it():
    rows = (PROJECT / "docs/limits.md").read_text().splitlines()
    for limit in limits.ALL:
        size = next(
            (f"{limit.most >> n} {u}" for n, u in ((20, "MiB"), (10, "KiB")) if limit.most >> n), ""
        )
        amount = re.compile(f"{limit.most:,} {limit.unit}|{size or 'never'}")
        assert any(amount.search(row) and (limit.variable or "") in row for row in rows), limit


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        ("id,title\np1,A\n,C\n", "line 3, has other cells but no id"),
        ("title,id\nA,p1\n#1 hit,p2\n", "line 3, begins with #"),
        ("id,url\np1,http://a/b\n", "both id and url"),
    ],
)
def test_what_a_list_leaves_out_is_named(saved, caplog, data, warning):
    assert list(read_ids(saved(data))) == ["p1"]
    assert warning in caplog.text


def test_a_workbooks_header_may_begin_with_a_number_sign(workbook):
    assert list(read_ids(workbook([["#", "PID"], [1, "p:1"]]))) == ["p:1"]


def test_members_that_the_store_lacks_are_named(store, filestore, saved):
    store.deposit("p1", b"")
    ended = filestore("members", "w", "--set", saved("Page,Title\np1,A\n"))
    assert "1 member yet: Page." in ended.errors


def test_a_mistyped_setting_or_rule_gets_a_suggestion(saved, caplog):
    read_env_file(saved("REPOSITORY_FILESTOR_HOST=a\nFEDORA_URL=http://a/%C3%A9\nFEDORA_HOME=b"))
    profile = {
        "BagIt-Profile-Info": {"BagIt-Profile-Identifier": "x"},
        "Bag-Info": {"Contact-Name": {"requried": True, "description": "Who"}},
        "Manifest-Required": ["md5"],
    }
    read_profile(saved(json.dumps(profile)))
    meant = [message.rpartition(" ")[2] for message in caplog.messages]
    assert meant == ["REPOSITORY_FILESTORE_HOST?", "required?", "Manifests-Required?"]


def test_an_archive_of_the_wrong_kind_is_refused_with_the_next_step(site, store, filestore):
    store.deposit("w", b"")
    for name in ("x.tar.xz", "x.7z"):
        assert ".tar.gz or .zip" in filestore("export", "w", name, expect=2).errors
        assert not (site.folder / name).exists()
    site.write("plain/a.txt", b"a")
    with tarfile.open(site.folder / "plain.tar", "w") as archive:
        archive.add(site.folder / "plain", "plain")
    assert "unpack it and import" in filestore("import", "x", "plain.tar", expect=1).errors
