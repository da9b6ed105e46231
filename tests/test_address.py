import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from filestore import InputError
from filestore.store.address import address_of, id_at, is_address, split_location


@pytest.mark.parametrize(
    ("object_id", "address"),
    [
        ("ht722h861h", "ht/72/2h/86/ht722h861h"),
        ("abc", "ab/c_/__/__/abc"),
        ("..", ",,/__/__/__/,,"),
        ("a/b", "a=/b_/__/__/a=b"),
        ("ark:/13030/xt12t3", "ar/k+/=1/30/ark+=13030=xt12t3"),
        ("example:1", "ex/am/pl/e+/example+1"),
        ("é x", "^c/3^/a9/^2/^c3^a9^20x"),
    ],
)
def test_an_id_has_the_address_that_the_format_promises(object_id, address):
    assert address_of(object_id) == address


@given(st.text(max_size=20).filter(str.strip))
def test_an_address_spells_its_id_and_stays_in_the_root(object_id):
    address = address_of(object_id)
    assert is_address(address)
    assert id_at(address) == object_id
    assert len(address.split("/")) == 5
    assert not {"", ".", ".."} & set(address.split("/"))


@pytest.mark.parametrize("object_id", ["", "  ", "\udc80"])
def test_an_empty_or_undecodable_id_is_refused(object_id):
    with pytest.raises(InputError):
        address_of(object_id)


@pytest.mark.parametrize(
    "location",
    [
        "ab/c_/__/__/abc/version.json",
        "ab/c_/__/__/abc/versions/01/data/a",
        "ab/c_/__/__/xyz/data/a",
        "../../../../../data/a",
    ],
)
def test_only_a_payload_path_of_an_object_is_a_location(location):
    assert split_location(location) is None


def test_encoding_an_id_leaves_the_applications_logging_alone():
    script = (
        "import logging; from filestore.store.address import address_of; address_of('a:b');"
        " print(logging.root.handlers, logging.root.level)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b"[] 30\n"
