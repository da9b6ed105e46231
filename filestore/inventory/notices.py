"""Telling people of trouble, through Apprise: by mail, chat or webhook."""

import logging
import socket
from collections.abc import Iterator, Sequence

from filestore.errors import missing_extra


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
        # Declared as text, it is escaped for the services that take HTML or Markdown.
        elif not service.notify(body, title, apprise.NotifyType.FAILURE, apprise.NotifyFormat.TEXT):
            yield f"{which} did not take it. Try that URL with `apprise -vv -b test URL`."
