import pytest
from hypothesis import given
from hypothesis import strategies as st

from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath

UUID = "0c9d3b4e-8a5f-4c21-9d7e-3f2a1b0c9d8e"
FILE_SET = "/rest/prod/ht/72/2h/86/ht722h861h"


@pytest.mark.parametrize(
    ("binary", "object_id", "role"),
    [
        (f"{FILE_SET}/files/{UUID}", "ht722h861h", "original"),
        (f"{FILE_SET}/files/thumbnail", "ht722h861h", "thumbnail"),
        (f"{FILE_SET}/files/0c/9d/3b/4e/{UUID}", "ht722h861h", "original"),
        (f"{FILE_SET}/content", "ht722h861h", "original"),
        (f"{FILE_SET}/full_text", "ht722h861h", "extracted_text"),
        (f"/fcrepo/rest/prod/0c/9d/3b/4e/{UUID}/files/{UUID}", UUID, "original"),
        ("/rest/prod/a%20b/c.pdf", "prod/a b/c.pdf", "original"),
    ],
)
def test_a_binarys_path_tells_its_object_and_role(binary, object_id, role):
    binary = FedoraPath.listed(binary)
    owner = layout.owner_of(binary)
    assert layout.id_of(owner) == object_id
    assert layout.assign_roles(owner, {binary: ()}, {}) == {binary: role}


@given(st.text("ab:+#%[]{}/.^é ", max_size=12).filter(str.strip))
def test_any_id_has_a_home_in_fedora_that_spells_it(object_id):
    home = layout.home_of(FedoraPath.listed("/rest/prod"), object_id)
    assert layout.id_of(home) == object_id
    assert not any(each in str(home) for each in ("+", "%25", "%23", "%3A", "%5B", "%7B"))
