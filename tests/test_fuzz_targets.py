"""The fuzz targets still reach their parsers, and what they found stays mended."""

import pytest

from filestore import FilestoreError
from filestore.gateway import graphs
from fuzz.__main__ import GUIDED_BY
from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", GUIDED_BY)
def test_a_target_gets_through_its_first_seed_and_survives_a_cut_one(tmp_path, name):
    assert GUIDED_BY.keys() == TARGETS.keys()
    target = TARGETS[name]
    assert target.parse(target.seeds[0], tmp_path)
    for seed in target.seeds:
        target.run(seed[: len(seed) // 2])


def test_a_kept_description_with_an_ill_formed_link_moves_to_a_new_host():
    old = "<http://old/rest/a>"
    kept = f'{old} {graphs.SIZE} "3" .\n{old} <urn:p> <http://old/rest/[é> .'
    assert graphs.readdressed(kept, "http://new/rest/a")[1].object.value == "http://new/rest/[é"


def test_a_backup_document_that_nests_without_end_is_damage(tmp_path):
    document = b'{"metadata": {"id": "00000000000000/"}, "content": ' + b"[" * 10**5
    assert TARGETS["backup"].parse(document, tmp_path) == 0


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("backup", b'"key" : "f"}', b'"key" : []}'),
        ("backup", b'"key" : "c"}', b'"key" : 1000000000000000000000000000000}'),
        ("backup", b'"id" : "l"', b'"id" : "\\ud800"'),
        ("backup", b'"YWJj"', b'"w"'),
        ("backup", b'"$base64"', b'"$other"'),
        ("boar", b'"name": "s"', b'"name": "\\ud800"'),
    ],
)
def test_a_field_of_the_wrong_kind_is_damage_that_costs_its_object(tmp_path, name, old, new):
    seed = TARGETS[name].seeds[0]
    assert old in seed
    assert TARGETS[name].parse(seed.replace(old, new), tmp_path) == 0


def test_a_boar_recipe_cannot_repeat_without_end(tmp_path):
    endless = TARGETS["boar"].seeds[0].replace(b'"repeat": 2', b'"repeat": 1000000000000')
    with pytest.raises(FilestoreError, match="its pieces make"):
        TARGETS["boar"].parse(endless, tmp_path)


def test_a_negative_count_cannot_hide_an_endless_boar_recipe(tmp_path):
    pieces = b'"repeat": 1000002}, {"source": "x", "offset": 0, "size": 2, "repeat": -1000000'
    hidden = TARGETS["boar"].seeds[0].replace(b'"repeat": 2', pieces)
    with pytest.raises(FilestoreError, match="negative"):
        TARGETS["boar"].parse(hidden, tmp_path)
