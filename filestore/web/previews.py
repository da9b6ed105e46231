"""Choosing which file illustrates an object, and serving the previews that are made of it."""

import textwrap

from flask import Response, request
from markupsafe import escape
from werkzeug.exceptions import BadRequest, UnprocessableEntity

from filestore.bag.names import ORIGINAL
from filestore.bag.record import File, Version, file_by_role
from filestore.index.database import index_path
from filestore.inventory.catalogue import bare_type
from filestore.previews import making
from filestore.previews.cache import PreviewCache
from filestore.store.objects import StoredObject
from filestore.web.rendering import object_url
from filestore.web.service import Service

_BROWSER_IMAGES = {
    f"image/{subtype}" for subtype in ("avif", "bmp", "gif", "jpeg", "png", "svg+xml", "webp")
}
# An image up to these sizes is sent as it is: as a thumbnail, and on its own page.
_SMALL_IMAGE, _LARGE_IMAGE = 2 * 2**20, 50 * 2**20


def main_file(version: Version) -> File | None:
    """Return the original, or the only file, or else None."""
    return file_by_role(version, ORIGINAL) or (
        version.files[0] if len(version.files) == 1 else None
    )


def is_for_browsers(file: File) -> bool:
    """Whether a browser can show or play the file itself."""
    return _is_image(file, _LARGE_IMAGE) or file.mime_type.startswith(("audio/", "video/"))


def _is_image(file: File, largest: int) -> bool:
    return bare_type(file.mime_type) in _BROWSER_IMAGES and file.size <= largest


def derived_image(version: Version) -> File | None:
    """Return the largest image with a role, such as a thumbnail, to stand in for the main file."""
    images = (file for file in version.files if file.role and _is_image(file, _LARGE_IMAGE))
    return max(images, key=lambda file: file.size, default=None)


def preview_url(version: Version, file: File, size: str, page: int = 1) -> str:
    """Return the URL of the preview of one page of a file."""
    sheet = page if page > 1 else None
    return object_url(version.id, version=version.number, preview=file.path, size=size, sheet=sheet)


def thumbnail_url(
    service: Service, stored: StoredObject, version: Version, file: File | None
) -> str | None:
    """Return the URL of a small picture of a file, or None if there can be none."""
    if not file or stored.is_known_damaged(version, file) or stored.is_deleted(version, file):
        return None
    if _is_image(file, _SMALL_IMAGE):
        return service.local_url(stored, version, file)
    can_be_made = making.is_available() and making.may_have_preview(file)
    return preview_url(version, file, "small") if can_be_made else None


def requested_sheet() -> int:
    """Return the page of a multi-page file that the request asks for."""
    text = request.args.get("sheet", "1")
    if not (text.isascii() and text.isdigit() and len(text) < 8 and int(text)):
        raise BadRequest("The page must be a whole number, from 1.")
    return int(text)


def cache_of(service: Service) -> PreviewCache:
    """Return this server's cache of previews."""
    return PreviewCache.beside(index_path(service.settings, service.root))


def make_preview(
    service: Service, stored: StoredObject, version: Version, file: File, size: str
) -> making.Preview:
    """Return the preview of the page that the request asks for."""
    return making.preview_of(cache_of(service), stored, version, file, requested_sheet(), size)


def send_preview(service: Service, stored: StoredObject, version: Version) -> Response:
    """Answer `?preview=PATH` with a JPEG, or with 422 and the reason that there is none."""
    size = request.args.get("size", "large")
    if size not in making.SIDES:
        raise BadRequest(f"The size must be {' or '.join(making.SIDES)}.")
    file = stored.file(version, request.args["preview"] or None)
    preview = make_preview(service, stored, version, file, size)
    if not preview.refusal:
        response = Response(preview.jpeg, mimetype="image/jpeg")
    elif request.headers.get("Accept", "").startswith("image/"):
        response = Response(_as_picture(preview.refusal), 422, mimetype="image/svg+xml")
    else:
        raise UnprocessableEntity(f"There is no preview. {preview.refusal}")
    # The browser asks again each time, so that a withdrawal or a restriction holds at once.
    response.headers["Cache-Control"] = "private, no-cache"
    response.headers["X-Content-Type-Options"] = "nosniff"
    if not preview.refusal:
        response.add_etag()
        response.make_conditional(request)
    return response


def _as_picture(reason: str) -> str:
    """Return the reason for having no preview as an SVG, since an `img` can show nothing else."""
    lines = "".join(
        f'<text x="75" y="{40 + 18 * number}">{escape(line)}</text>'
        for number, line in enumerate(["No preview.", *textwrap.wrap(reason, 20)])
    )
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 150 200" font-family="sans-serif"'
        ' font-size="14" text-anchor="middle" fill="#55626e">'
        f'<rect width="150" height="200" fill="#f6f4ef"/>{lines}</svg>'
    )
