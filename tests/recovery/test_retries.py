"""A recovery's workers run side by side, and one may delete what another is reading."""

from types import SimpleNamespace

import pytest

from filestore import GoneError, NotFoundError
from migrate.results.outcomes import RECOVERED, Report
from migrate.runner import attempts


@pytest.mark.parametrize("error", [NotFoundError, GoneError])
@pytest.mark.parametrize(("failures", "is_recovered"), [(2, True), (3, False)])
def test_an_object_is_read_again_when_a_part_of_it_vanishes(
    monkeypatch, error, failures, is_recovered
):
    monkeypatch.setattr(attempts, "_PAUSES", (0.001, 0.002))
    fedora = SimpleNamespace(http=SimpleNamespace(has_given_up=False))
    faults = [error("A permission is not there.")] * failures

    def reports():
        if faults:
            raise faults.pop()
        yield Report(RECOVERED)

    outcome = attempts.with_retries(SimpleNamespace(is_recovery=True, fedora=fedora), "a", reports)
    assert (outcome.result == RECOVERED, outcome.is_fatal) == (is_recovered, False)
