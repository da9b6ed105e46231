"""What an object's metadata says of who may see it."""

import pytest

from filestore.inventory.descriptions import describe


@pytest.mark.parametrize("name", ["embargo_until", "lease_until"])
@pytest.mark.parametrize("date", ["15/01/2027", "next year", 2099, ["soon"]])
def test_a_date_that_cannot_be_read_restricts(name, date):
    assert describe({"access": "public", name: date}).access == "restricted"


@pytest.mark.parametrize("date", [None, "", " ", [], "2001-01-15"])
def test_an_embargo_that_is_blank_or_over_does_not_restrict(date):
    assert describe({"access": "public", "embargo_until": date}).access == "public"
