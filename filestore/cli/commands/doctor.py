"""`filestore doctor`: check a whole site's setup, without changing anything."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict

import click

from filestore import limits
from filestore.cli.console import Console, command
from filestore.errors import FilestoreError
from filestore.inputs.config import load_settings
from filestore.setup.doctor import examine, settings_checks
from filestore.setup.doctor.verdicts import FAILED, NOTE, OK, UNKNOWN, Verdict
from filestore.setup.site_settings import find_settings_file, load_site_settings
from filestore.text import printable, quantity, visible


@command("doctor", loads_settings=False)
@click.option("--test-notice", is_flag=True, help="Send a notice, to see that one arrives.")
@click.option("--notify", is_flag=True, help="Send a notice of whatever does not pass.")
def doctor(console: Console, *, test_notice: bool, notify: bool) -> bool:
    """Check the whole site, and change nothing. Exits 0 only if all is known to be right."""
    counts: Counter[str] = Counter()
    for verdict in _verdicts(console, test_notice=test_notice):
        counts[verdict.status] += 1
        status = verdict.status if verdict.passes else verdict.status.upper()
        line = visible(printable(f"{status:8}{verdict.check:13}{verdict}"))
        if console.as_json:
            console.say(asdict(verdict))
        else:
            print(line, flush=True)
        if not verdict.passes:
            console.keep(line)
    is_right = not (counts[FAILED] or counts[UNKNOWN])
    figures = {status: counts[status] for status in (OK, NOTE, FAILED, UNKNOWN)}
    console.say(
        {"summary": figures | {"well": is_right}},
        f"{quantity(counts.total(), 'check')}: {counts[FAILED]} failed, {counts[UNKNOWN]} unknown."
        + (" The site is set up rightly." if is_right else ""),
    )
    if notify and not is_right:
        with suppress(FilestoreError):  # without settings there is no one to tell
            console.notify()
    return is_right


def _verdicts(console: Console, *, test_notice: bool) -> Iterator[Verdict]:
    """Yield the verdict on the settings and then, if they load, on the rest of the site."""
    named = click.get_current_context().meta.get("env_file")
    settings_file = named or find_settings_file(os.environ)
    try:
        console.settings = settings = load_site_settings(os.environ, named)
        limits.put_in_force(settings.lifted)
        if settings_file:
            yield from settings_checks.check_file(settings_file, {} if named else os.environ)
        else:
            fix = "If the services read a file, name it with --env-file."
            yield Verdict("settings", NOTE, "The settings come from the environment alone.", fix)
        settings.require_root()
    except FilestoreError as error:
        yield Verdict("settings", FAILED, str(error))
        with suppress(FilestoreError):  # systemd may have read enough to say who is told
            console.settings = load_settings()
        yield Verdict("site", UNKNOWN, "Nothing else can be checked without the settings.")
        return
    yield from examine(settings, settings_file)
    if test_notice:
        yield from settings_checks.send_test_notice(settings)
