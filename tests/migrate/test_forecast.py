"""The arithmetic of a dry run's estimate."""

import pytest

from migrate.results.forecast import Forecast
from migrate.results.outcomes import Effort


@pytest.mark.parametrize(
    ("effort", "seconds"),
    [
        (Effort(samples=2, waited_seconds=0.1), 26),
        (Effort(samples=2, waited_seconds=0.1, sampled_bytes=9, sampled_seconds=0.01), 26),
        (Effort(samples=2, waited_seconds=0.1, sampled_bytes=10**7, sampled_seconds=1), 206),
    ],
    ids=["small files", "too few bytes for a rate", "a slow line"],
)
def test_the_wait_for_a_sample_counts_for_each_file_and_not_for_each_byte(effort, seconds):
    forecast = Forecast(owners=None, effort=effort)
    estimate = forecast.seconds(versions=100, size=10**9, workers=1, fedora=None)
    assert estimate == pytest.approx(seconds, abs=1)
