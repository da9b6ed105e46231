"""A program written against a release keeps working. Each JSON file here is one release's."""

import json
from pathlib import Path

import pytest

from tests.released.surface import surface


def broken_by(released, today):
    for name, offered in released.items():
        now = today.get(name)
        if now is None:
            yield f"{name} is gone"
            continue
        yield from (f"{name} lost {each}" for each in offered if each not in now)
        if name.endswith("()"):
            places = [each for each in offered if each[1] != "KEYWORD_ONLY"]
            if now[: len(places)] != places:
                yield f"{name} takes its arguments in another order"
            added = [each for each in now if each not in offered and "VAR_" not in each[1]]
            yield from (f"{name} now needs {each[0]}" for each in added if each[2] == "required")


@pytest.mark.parametrize(
    "pin", sorted(Path(__file__).parent.glob("surface-*.json")), ids=lambda p: p.stem
)
def test_every_released_name_command_flag_and_route_is_still_there(pin):
    assert list(broken_by(json.loads(pin.read_text()), surface())) == []


def test_a_lost_flag_and_a_moved_or_new_argument_are_noticed():
    first, second = (["a", "POSITIONAL", "required"], ["b", "POSITIONAL", "required"])
    released = {"put": ["--role VALUE"], "gone": [], "f()": [first]}
    assert len(list(broken_by(released, {"put": [], "f()": [second, first]}))) == 4
