"""How far a long command has come: a bar on a terminal, and else a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filestore.text import printable

_BAR_SECONDS, _LINE_SECONDS = 0.1, 30


def describe(done: int, total: int | None, seconds: float) -> str:
    """Describe progress, such as `1,200 of 5,000, 40 a second, 0:01:35 left`."""
    is_bounded = total is not None and done <= total
    text = f"{done:,} of {total:,}" if is_bounded else f"{done:,} so far"
    if not done or seconds <= 0:
        return text
    rate = done / seconds
    for unit, length in (("a second", 1), ("a minute", 60), ("an hour", 3600)):
        if rate * length >= 2 or length == 3600:
            text += f", {rate * length:,.{0 if rate * length >= 10 else 1}f} {unit}"
            break
    if total and is_bounded:
        text += f", {_time_left(done, total, seconds)}"
    return text


def _time_left(done: int, total: int, seconds: float) -> str:
    left = round((total - done) * seconds / done)
    return f"{left // 3600}:{left // 60 % 60:02d}:{left % 60:02d} left"


def _describe_share(count: str, done: int, total: int | None, seconds: float) -> str:
    """Describe progress as a percentage, such as `1,200 objects, 24% done, 0:01:35 left`."""
    if not total or done > total:
        return f"{count} so far"
    return f"{count}, {100 * done // total}% done, {_time_left(done, total, seconds)}"


@contextmanager
def progress(
    description: str, total: int | None, counted: Callable[[], str] | None = None
) -> Iterator[Callable[[], None]]:
    """Show progress on standard error, and yield the function that counts one more step.

    Where the steps are not what a user counts, `counted` gives the words to show in their place.
    """
    is_terminal = sys.stderr.isatty()
    pause = _BAR_SECONDS if is_terminal else _LINE_SECONDS
    label = printable(description)
    started = shown = time.monotonic()
    done = 0
    with (_bar if is_terminal else _lines)(label, total) as show:

        def advance() -> None:
            nonlocal done, shown
            done += 1
            if (now := time.monotonic()) - shown > pause:
                if counted:
                    show(done, _describe_share(counted(), done, total, now - started))
                else:
                    show(done, describe(done, total, now - started))
                shown = now

        yield advance


@contextmanager
def _lines(label: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    yield lambda done, text: print(f"{label}: {text}", file=sys.stderr, flush=True)


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[text]}", markup=False),
        console=Console(stderr=True, soft_wrap=True, highlight=False),
        auto_refresh=False,  # no thread, so that workers can be forked
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(label, total=total, text="")
        bar.refresh()
        yield lambda done, text: bar.update(task, completed=done, text=text, refresh=True)
