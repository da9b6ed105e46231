"""Who is looking at a page, what they may see, and whether a form really came from them."""

import hmac
from dataclasses import dataclass
from urllib.parse import urlsplit

from flask import g, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, HTTPException, Unauthorized

from filestore.inputs.config import Settings
from filestore.inventory.scope import Scope
from filestore.web.access import Guard


@dataclass(frozen=True)
class Visitor:
    """The sender of the current request. The default is a stranger."""

    #: Whether restricted objects are shown and counted.
    sees_restricted: bool = False
    #: The name under which their actions are recorded; None if they may start none.
    writer: str | None = None
    #: What their forms must carry. Only a writer has one.
    form_token: str = ""
    #: Whether a credential exists that would let them see or do more.
    can_sign_in: bool = False

    @property
    def scope(self) -> Scope:
        """The part of the store that they may see."""
        return Scope(public_only=not self.sees_restricted)


def attach_guard(guard: Guard, settings: Settings) -> None:
    """Let `current_visitor` judge this request, if a page comes to ask."""
    g.filestore_access = guard, settings


def current_visitor() -> Visitor:
    """Return who sent the current request, which has passed the guard."""
    if "filestore_access" not in g:
        return Visitor()
    guard, settings = g.filestore_access
    try:
        name = guard.check_write(request)
    except HTTPException:
        # With a secret, the guard has turned strangers away. Without one it lets everyone in.
        return Visitor(
            sees_restricted=bool(settings.secrets), can_sign_in=bool(settings.write_credentials)
        )
    return Visitor(
        sees_restricted=True, writer=name or "a write token", form_token=_form_token(settings)
    )


def credential_needed(reason: str) -> Unauthorized:
    """Return an error that makes a browser ask for a name and password."""
    return Unauthorized(
        f"{reason} Sign in with one of REPOSITORY_FILESTORE_WRITE_CREDENTIALS. For accounts that"
        " only read, set REPOSITORY_FILESTORE_SECRET and REPOSITORY_FILESTORE_READ_CREDENTIALS.",
        www_authenticate=WWWAuthenticate("basic", {"realm": "filestore"}),
    )


def require_writers_form() -> str:
    """Refuse the request unless a writer sent it from one of our pages, and return their name.

    A browser adds Basic credentials to any site's request, so they alone prove nothing.
    """
    guard, settings = g.filestore_access
    guard.check_write(request)
    visitor = current_visitor()
    offered = request.form.get("token", "").encode(errors="replace")
    if not (
        _is_same_origin(settings) and hmac.compare_digest(offered, visitor.form_token.encode())
    ):
        raise Forbidden("This form is out of date, or came from another site. Reload the page.")
    assert visitor.writer
    return visitor.writer


def _form_token(settings: Settings) -> str:
    key = "\n".join([*settings.secrets, *settings.write_credentials])
    message = f"form\n{request.headers['Authorization']}"
    return hmac.new(
        key.encode(errors="replace"), message.encode(errors="replace"), "sha256"
    ).hexdigest()


def _is_same_origin(settings: Settings) -> bool:
    """Whether the request came from one of this server's own pages.

    Browsers send Sec-Fetch-Site only over HTTPS and to loopback; otherwise Origin decides.
    """
    if site := request.headers.get("Sec-Fetch-Site"):
        return site == "same-origin"
    origin = request.headers.get("Origin")
    server_hosts = (request.host, urlsplit(settings.host).netloc)
    return origin is None or origin.partition("://")[2] in server_hosts
