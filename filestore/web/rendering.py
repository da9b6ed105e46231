"""From a template to HTML in which users' text shows as what it is."""

import json
import re
import time
from typing import Any

from flask import Response, make_response, render_template, request, url_for

from filestore.text import byte_size, quantity
from filestore.web.visitors import current_visitor

_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; media-src 'self';"
    " form-action 'self'; frame-ancestors 'none'"
)
# What would not show, or would reorder its neighbours so that `gpj.exe` reads as `exe.jpg`.
# The joiners stay: Persian, the Indic scripts and emoji are spelled with them.
_HIDDEN = re.compile(
    "[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\xad\u061c\u180e\u200b\u200e\u200f\u2028-\u202e"
    "\u2060-\u206f\u3164\ud800-\udfff\ufeff\ufff9-\ufffb\U000e0000-\U000e007f]"
)
_LONGEST_VALUE = 2000


def visible(html: str) -> str:
    """Spell out the characters that would hide or reorder text."""
    return _HIDDEN.sub(lambda match: ascii(match[0])[1:-1], html)


def _as_text(value: object) -> str:
    """Format a value of the metadata for a page, cut to a readable length."""
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        value = "\n".join(value)
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"


def _moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


HELPERS = {"as_text": _as_text, "byte_size": byte_size, "moment": _moment, "quantity": quantity}


def fits_in_a_path(object_id: str) -> bool:
    """Whether an id can stand in a URL's path. A browser would resolve one such as `..`."""
    return not {"", ".", ".."} & set(object_id.split("/"))


def object_url(object_id: str, **arguments: Any) -> str:
    """Return the URL of an object's page. Arguments that are None are left out."""
    if fits_in_a_path(object_id):
        return url_for("filestore.object", object_id=object_id, **arguments)
    return url_for("filestore.lookup", id=object_id, **arguments)


def wants_html() -> bool:
    """Whether the request comes from a browser."""
    return request.accept_mimetypes.best_match(["application/json", "text/html"]) == "text/html"


def page(template: str, status: int = 200, **values: Any) -> Response:
    """Render one of our templates for the current visitor."""
    values |= {"visitor": current_visitor(), "object_url": object_url}
    html = render_template(f"filestore/{template}.html", **HELPERS, **values)
    response = make_response(visible(html), status)
    response.headers.update(
        {
            "Content-Security-Policy": _POLICY,
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "private, no-cache",
        }
    )
    return response
