"""Expiring URLs. A signature covers one path below the store's root, and one deadline."""

import hmac
import time
from collections.abc import Sequence
from urllib.parse import unquote

from filestore.errors import InputError
from filestore.inputs.config import Settings


def _signature(key: str, location: str, expires: str) -> bytes:
    message = f"{expires}\n{location}".encode(errors="replace")
    return hmac.new(key.encode(errors="replace"), message, "sha256").hexdigest().encode()


def sign(settings: Settings, url: str, seconds: float) -> str:
    """Return `url`, signed for `seconds`. With access control off, it is returned as it is."""
    if seconds <= 0:
        raise InputError(f"A URL cannot expire in {seconds} seconds. Give a positive number.")
    if not settings.secrets:
        return url
    plain, _, query = url.partition("?")
    location = unquote(plain.removeprefix(f"{settings.host}/"))
    expires = str(int(time.time() + seconds) + 1)
    signature = _signature(settings.secrets[0], location, expires).decode()
    return f"{url}{'&' if query else '?'}expires={expires}&signature={signature}"


def is_signed(keys: Sequence[str], location: str, expires: str, signature: str) -> bool:
    """Whether `signature` was made for `location` with one of `keys`, and has not expired."""
    if not (expires.isascii() and expires.isdigit() and len(expires) < 20):
        return False
    offered = signature.encode(errors="replace")
    return int(expires) > time.time() and any(
        hmac.compare_digest(_signature(key, location, expires), offered) for key in keys
    )
