from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath


@given(st.lists(st.text(min_size=1).filter(lambda name: "/" not in name), max_size=4))
@pytest.mark.integration
def test_any_names_are_encoded_exactly_once(names):
    path = FedoraPath(tuple(names))
    assert FedoraPath.requested(str(path)) == FedoraPath.listed(f"http://host{path}") == path


def test_a_semicolon_is_a_name_in_a_listing_and_a_parameter_in_a_request():
    assert str(FedoraPath.listed("http://host/rest/report.pdf;1")) == "/rest/report.pdf%3B1"
    assert FedoraPath.requested("/rest;a/report.pdf;1?x=/y").names == ("rest", "report.pdf")


def test_a_path_knows_its_parts():
    path = FedoraPath.requested("/fcrepo/rest/a+b/c%2Fd/fcr%3aversions/v1/", plus_is_space=True)
    assert (str(path.root), path.resource.key) == ("/fcrepo/rest", "a b/c/d")
    assert path.service == ("fcr:versions", "v1")
    assert path.is_inside(path.root)
    assert not any(each.is_inside(path) for each in (path, path.parent, path / "../x"))


@given(st.text())
def test_a_name_that_active_fedora_encoded_is_decoded(name):
    assert true_name(quote(name, safe="-_.!~*'();/?:@&=+$,[]")) == name


@pytest.mark.parametrize("name", ["50% off", "100%", "a%20b c", "é%20", "a%41", "%FF", "a+b"])
def test_a_name_that_no_encoder_made_is_kept(name):
    assert true_name(name) == name
