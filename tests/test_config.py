import pytest

from filestore import ConfigurationError, InputError, adapter_from_env
from filestore.inputs.config import load_settings
from filestore.inputs.idlists import read_ids
from filestore.text import cell, parse_duration, parse_size

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize(("value", "is_on"), [(" TRUE ", True), ("False", False), ("", False)])
def test_the_switch_ignores_case_and_spaces(value, is_on):
    assert load_settings({"REPOSITORY_EXTERNAL_FILES": value}).external_files is is_on


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("REPOSITORY_EXTERNAL_FILES", "yes"),
        ("REPOSITORY_FILESTORE_HOST", "files.example.org"),
        ("REPOSITORY_FILESTORE_HOST", 'http://example.org/"'),
        ("REPOSITORY_FILESTORE_MAX_UPLOAD", "lots"),
        ("REPOSITORY_FILESTORE_SECRET", ","),
        ("FEDORA_URL", "http://admin:hunter2@127.0.0.1/rest"),
    ],
)
def test_a_wrong_setting_is_named_without_any_password(name, value):
    with pytest.raises(ConfigurationError, match=name) as raised:
        load_settings({name: value})
    assert "hunter2" not in str(raised.value)


def test_with_nowhere_to_deposit_the_adapter_says_what_to_set():
    with pytest.raises(ConfigurationError, match=r"REPOSITORY_EXTERNAL_FILES.*FEDORA_URL"):
        adapter_from_env({})


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_env_file_works_however_it_was_saved(tmp_path, encoding):
    text = "REPOSITORY_FILESTORE = /srv/bücher \r\n\r\n# note\r\nexport FEDORA_USER='a b'\r\n"
    (tmp_path / "env").write_bytes(f"{text}FEDORA_PASSWORD=p${{x}}\r\n".encode(encoding))
    settings = load_settings({"REPOSITORY_FILESTORE": "/other"}, str(tmp_path / "env"))
    assert (settings.root, settings.fedora_auth) == ("/srv/bücher", ("a b", "p${x}"))


def test_a_bad_line_of_an_env_file_is_given_by_number_alone(tmp_path):
    (tmp_path / "env").write_text("A=1\n\nFEDORA_PASSWORD hunter2\n")
    with pytest.raises(ConfigurationError, match="line 3") as raised:
        load_settings({}, str(tmp_path / "env"))
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        "abc\r\n\r\n  def \r\n",
        "abc\rdef",
        "```csv\nid,title\nabc,x\ndef,y\n```\n",
        "Object,Details\nid,title\nabc,x\ndef,y\n",
        "# from the catalogue\nID\nabc\ndef\n",
        'Title,Id,Size\n"One, two",abc,1\n,,\nThree,"def",2\n',
        "sep=;\nid;title\nabc;x\ndef;y\n",
        "abc\tOne, two\ndef\tThree\n",
        "Export of last week\nid,title\nabc,x\ndef,y\n",
    ],
)
def test_an_id_list_works_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "ids").write_bytes(text.encode(encoding))
    assert list(read_ids(str(tmp_path / "ids"))) == ["abc", "def"]


@pytest.mark.parametrize(
    ("data", "cause"), [(b"id\n1.23457E+11\n", "rounded"), (b"caf\xe9\n", "Save it as UTF-8")]
)
def test_an_id_list_that_cannot_be_trusted_is_refused(tmp_path, data, cause):
    (tmp_path / "ids").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        list(read_ids(str(tmp_path / "ids")))


def test_sizes_and_durations_take_their_usual_units():
    assert [parse_size(each) for each in ("7", "2kB", "2 KiB", "1G")] == [7, 2000, 2048, 2**30]
    assert [parse_duration(each) for each in ("90", "2m", "1.5h")] == [90, 120, 5400]


def test_a_spreadsheet_cell_is_never_a_formula():
    assert [cell(each) for each in ("=1+1", " @a", "a=b", None)] == ["'=1+1", "' @a", "a=b", ""]
