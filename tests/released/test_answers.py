import json
import sys
from pathlib import Path

import pytest

from tests.released import tour
from tests.released.installation import RELEASES

RECORDED = [
    json.loads(Path(__file__).with_name(f"answers-{release}.json").read_text())
    for release in RELEASES
]


def assert_answers_as_released(part, site):
    part(taken := tour.Tour(site))
    releases = [each[part.__name__] for each in RECORDED if part.__name__ in each]
    assert releases
    for released in releases:
        assert_same(taken, released)


def assert_same(taken, released):
    assert {step: answer["status"] for step, answer in taken.answers.items()} == {
        step: answer["status"] for step, answer in released.items()
    }
    lost = {
        step: set(answer["fields"]) - set(taken.answers[step]["fields"])
        for step, answer in released.items()
    }
    assert {step: fields for step, fields in lost.items() if fields} == {}


@pytest.mark.parametrize("part", tour.WITHOUT_FEDORA)
@pytest.mark.integration
def test_every_status_and_field_of_the_release_is_still_given(site, part):
    if part is tour.through_the_inventory and sys.version_info < (3, 11):
        pytest.skip("Siegfried needs Python 3.11")
    assert_answers_as_released(part, site)


@pytest.mark.parametrize("part", tour.WITH_FEDORA)
def test_a_migration_still_gives_every_status_and_field_of_the_release(linked, part):
    assert_answers_as_released(part, linked)
