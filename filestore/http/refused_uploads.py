"""Letting a refused upload end, so that its sender hears why it was refused.

A socket that is closed with a body unread is reset. The client then loses the answer, and nginx
turns it into a 502.
"""

import socket
import time
from contextlib import suppress
from functools import partial

from flask import Response, request

from filestore.fs.digests import Readable

# The bounds of nginx's own lingering close.
_SECONDS_IN_ALL, _SECONDS_OF_SILENCE = 30, 5


def linger_after(response: Response) -> None:
    """The answer goes out first: curl and nginx stop sending as soon as they see it."""
    has_body = request.content_length or "Transfer-Encoding" in request.headers
    if has_body and (connection := request.environ.get("gunicorn.socket")):
        response.call_on_close(partial(_discard, request.input_stream, connection))


def _discard(body: Readable, connection: socket.socket) -> None:
    deadline, usual = time.monotonic() + _SECONDS_IN_ALL, connection.gettimeout()
    connection.settimeout(_SECONDS_OF_SILENCE)
    # The request is answered, so it no longer matters how its body breaks off.
    with suppress(Exception):
        while time.monotonic() < deadline and body.read(2**14):
            pass
    connection.settimeout(usual)
