"""Telling people of trouble, through Apprise: by mail, chat or webhook."""

import logging
import socket
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from filestore.errors import missing_extra

# The last lines of a notice are its summary, and the first names the store.
_SUMMARY_LINES = 5
# Room for the markup that a service's plugin puts around the title and the body.
_MARGIN = 20
_CUT = "... (cut to fit) ..."


def send(urls: Sequence[str], subject: str, body: str) -> Iterator[str]:
    """Send a notice to each URL, and yield what went wrong. No URL is quoted: they hold secrets."""
    try:
        import apprise
    except ImportError:
        yield str(missing_extra("REPOSITORY_FILESTORE_NOTIFY", "notify"))
        return
    logging.getLogger("apprise").propagate = False
    title = f"{subject} on {socket.gethostname()}"
    for position, url in enumerate(urls, 1):
        which = f"URL {position} of REPOSITORY_FILESTORE_NOTIFY ({url.partition(':')[0][:12]}:)"
        service = apprise.Apprise()
        if not service.add(url):
            yield f"{which} is not one that Apprise knows. Check how it is written."
            continue
        fitted = _cut_to_fit(body.split("\n"), partial(_fits, service[0], title))
        # Declared as text, it is escaped for the services that take HTML or Markdown.
        if not service.notify(fitted, title, apprise.NotifyType.FAILURE, apprise.NotifyFormat.TEXT):
            yield f"{which} did not take it. Try that URL with `apprise -vv -b test URL`."


def _fits(plugin: Any, title: str, body: str) -> bool:
    """Whether a service takes a notice of this length, once it is escaped for that service."""
    import apprise

    convert: Any = apprise.conversion.convert_between
    has_title_in_body = plugin.title_maxlen <= 0 or plugin.overflow_amalgamate_title
    text = f"{title}\n{body}" if has_title_in_body else body
    lines = text.count("\n") + 1
    if 0 < plugin.body_max_line_count < lines:
        return False
    # A plugin may name several formats, of which the first is its default.
    form = plugin.notify_format
    form = form if isinstance(form, str) else next(iter(form))
    converted = convert(apprise.NotifyFormat.TEXT, form, text)
    return len(converted) + lines + _MARGIN <= int(plugin.body_maxlen)  # each line may end in CR LF


def _cut_to_fit(lines: list[str], fits: Callable[[str], bool]) -> str:
    """Leave out the lines that matter least: those just above the summary go first."""
    if fits("\n".join(lines)):
        return "\n".join(lines)
    start, summary = lines[:-_SUMMARY_LINES] or lines[:1], lines[1:][-_SUMMARY_LINES:]
    while start and summary:
        if fits(body := "\n".join([*start, _CUT, *summary])):
            return body
        if len(start) == 1 and len(summary) > 1:
            del summary[0]
        else:
            del start[-1]
    last = lines[-1]
    while len(last) > _MARGIN and not fits(last):
        last = f"{last[:-8]}..."
    return last
