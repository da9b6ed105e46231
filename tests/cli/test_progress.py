import pytest

from filestore.cli import progress


@pytest.mark.parametrize(
    ("done", "total", "seconds", "text"),
    [
        (1200, 5000, 30, "1,200 of 5,000, 40 a second, 0:01:35 left"),
        (3, 500, 60, "3 of 500, 3.0 a minute, 2:45:40 left"),
        (1, None, 7200, "1 so far, 0.5 an hour"),
        (12, 10, 1, "12 so far, 12 a second"),
        (0, 10, 0, "0 of 10"),
    ],
)
def test_progress_gives_the_total_the_rate_and_the_time_left(done, total, seconds, text):
    assert progress.describe(done, total, seconds) == text


def test_without_a_terminal_there_is_a_line_now_and_then(capsys, monkeypatch):
    clock = iter(range(0, 1000, 10))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.progress("Auditing", 10) as advance:
        for _ in range(9):
            advance()
    assert capsys.readouterr() == (
        "",
        "Auditing: 4 of 10, 6.0 a minute, 0:01:00 left\n"
        "Auditing: 8 of 10, 6.0 a minute, 0:00:20 left\n",
    )
