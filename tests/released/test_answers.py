import json
from pathlib import Path

import pytest

from tests.released import tour

RECORDED = json.loads(Path(__file__).with_name("answers.json").read_text())


def assert_answers_as_released(part, site):
    part(taken := tour.Tour(site))
    released = RECORDED[part.__name__]
    assert {step: answer["status"] for step, answer in taken.answers.items()} == {
        step: answer["status"] for step, answer in released.items()
    }
    lost = {
        step: set(answer["fields"]) - set(taken.answers[step]["fields"])
        for step, answer in released.items()
    }
    assert {step: fields for step, fields in lost.items() if fields} == {}


@pytest.mark.parametrize("part", tour.WITHOUT_FEDORA)
def test_every_status_and_field_of_the_release_is_still_given(site, part):
    assert_answers_as_released(part, site)


def test_a_migration_still_gives_every_status_and_field_of_the_release(linked):
    assert_answers_as_released(tour.through_a_migration, linked)
