"""A program that draws one page of the file on its standard input, as a small JPEG.

Decoders meet files that claim to be enormous, so this runs as a process of its own, under limits.
It imports nothing of ours, to start quickly. It prints a line of JSON, with `pages` or a `refusal`,
and then the picture.
"""

import io
import json
import math
import resource
import sys
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from PIL import Image, ImageOps, UnidentifiedImageError
from PIL import TiffImagePlugin as Tiff

# Pillow would hand some other formats to outside programs.
_FORMATS = ("TIFF", "JPEG2000", "JPEG", "PNG", "GIF", "BMP", "WEBP")
# Pillow keeps four bytes for a pixel, and a conversion needs a second picture.
_MOST_PIXELS = 40_000_000
_MOST_TIFF_PAGES = 5000
_NEW_SUBFILE_TYPE, _IS_REDUCED = 254, 1
# The tags that say how the samples of a strip or tile are coded.
_CODING_TAGS = (258, 259, 262, 266, 277, 292, 293, 317, 320, 338, 339, 347, 530, 532)
_TOO_LARGE = "It is too large to draw in the memory that a preview may use."


class RefusalError(Exception):
    """Raised when a file cannot be previewed. The message tells a reader why."""


class _Piece(NamedTuple):
    """A rectangle of a TIFF that can be decoded alone, and where its bytes lie."""

    left: int
    top: int
    width: int
    height: int
    offset: int
    length: int


def draw(file: IO[bytes], page: int, side: int) -> tuple[Image.Image, int]:
    """Draw a page so that it fits a square of `side` pixels. Also returns the number of pages."""
    is_pdf = file.read(5) == b"%PDF-"
    file.seek(0)
    if not is_pdf:
        try:
            return _draw_image(Image.open(file, formats=_FORMATS), file, page, side)
        except UnidentifiedImageError:
            file.seek(0)
            if b"%PDF-" not in file.read(1024):
                raise RefusalError("Its bytes are not of a kind that can be drawn.") from None
    return _draw_pdf(file, page, side)


def _require_page(page: int, pages: int) -> None:
    if not 1 <= page <= pages:
        raise RefusalError(f"It has no page {page:,}. Its last is {pages:,}.")


def _draw_pdf(file: IO[bytes], page: int, side: int) -> tuple[Image.Image, int]:
    import pypdfium2

    try:
        document = pypdfium2.PdfDocument(file)
    except pypdfium2.PdfiumError as error:
        if "password" in str(error).lower():
            raise RefusalError("It is protected by a password.") from None
        raise
    _require_page(page, len(document))
    sheet = document[page - 1]
    picture = sheet.render(scale=(side - 0.01) / max(sheet.get_size())).to_pil()
    return picture.convert("RGB"), len(document)


def _draw_image(
    image: Image.Image, file: IO[bytes], page: int, side: int
) -> tuple[Image.Image, int]:
    if isinstance(image, Tiff.TiffImageFile):
        pages = _seek_tiff_page(image, page, side)
        if image.width * image.height > _MOST_PIXELS:
            return _sample_tiff(image, file, side), pages
        return _fitted(image, side), pages
    _require_page(page, 1)
    if image.format == "JPEG2000":
        image = _reduced_jpeg_2000(file, image.size, side)
    image.draft(None, (side, side))
    return ImageOps.exif_transpose(_fitted(image, side)), 1


def _refuse_if_too_large(width: int, height: int) -> None:
    if width * height > _MOST_PIXELS:
        raise RefusalError(_TOO_LARGE)


def _fitted(image: Image.Image, side: int) -> Image.Image:
    """Scale an image to fit a square of `side` pixels, on a white background."""
    _refuse_if_too_large(*image.size)
    image = _with_eight_bits(image)
    image.thumbnail((side, side))
    return _on_white(image)


def _with_eight_bits(image: Image.Image) -> Image.Image:
    """Convert to a mode that scales smoothly, without clipping deep samples to white."""
    if image.mode.startswith("I;16"):
        return image.convert("I").point(lambda value: value / 256).convert("L")
    if image.mode in ("I", "F"):
        extremes: Any = image.getextrema()
        low, spread = extremes[0], (extremes[1] - extremes[0]) or 1
        return image.point(lambda value: (value - low) * (255 / spread)).convert("L")
    if image.mode == "1":
        return image.convert("L")
    return image.convert("RGBA") if image.mode in ("P", "PA") else image


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image.convert("RGB")
    white = Image.new("RGBA", image.size, "white")
    return Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")


def _reduced_jpeg_2000(file: IO[bytes], size: tuple[int, int], side: int) -> Image.Image:
    """Decode only the resolution that is needed, or the nearest larger one that the file has."""
    for halvings in range(max(0, int(math.log2(max(size) / side))), -1, -1):
        _refuse_if_too_large(size[0] >> halvings, size[1] >> halvings)
        image: Any = Image.open(file, formats=["JPEG2000"])
        image.reduce = halvings
        try:
            image.load()
        except OSError:
            if not halvings:
                raise
        else:
            break
    reduced: Image.Image = image.copy()
    return reduced


def _seek_tiff_page(image: Tiff.TiffImageFile, page: int, side: int) -> int:
    """Go to the smallest picture of a page that is large enough. Returns the number of pages."""
    pages, chosen = 0, 0
    for frame in range(_MOST_TIFF_PAGES):
        try:
            image.seek(frame)
        except EOFError:
            break
        is_reduced = frame and image.tag_v2.get(_NEW_SUBFILE_TYPE, 0) & _IS_REDUCED
        pages += not is_reduced
        if pages == page and (not is_reduced or max(image.size) >= side):
            chosen = frame
    _require_page(page, pages)
    image.seek(chosen)
    return pages


def _sample_tiff(image: Tiff.TiffImageFile, file: IO[bytes], side: int) -> Image.Image:
    """Draw a picture that would not fit in memory, from those of its pieces that would show."""
    tags = image.tag_v2
    if tags.get(Tiff.PLANAR_CONFIGURATION, 1) != 1:
        raise RefusalError(_TOO_LARGE)
    width, height = tags[Tiff.IMAGEWIDTH], tags[Tiff.IMAGELENGTH]
    scale = side / max(width, height)
    picture = Image.new("RGB", (math.ceil(width * scale), math.ceil(height * scale)), "white")
    for piece in _pieces_of(tags, width, height):
        left, right = (math.ceil(edge * scale) for edge in (piece.left, piece.left + piece.width))
        top, bottom = (math.ceil(edge * scale) for edge in (piece.top, piece.top + piece.height))
        if left < right and top < bottom:
            decoded = _with_eight_bits(_decode(tags, piece, file))
            small = decoded.resize((right - left, bottom - top), Image.Resampling.BOX)
            picture.paste(_on_white(small), (left, top))
    picture.getexif()[0x0112] = tags.get(0x0112, 1)  # its orientation
    return ImageOps.exif_transpose(picture)


def _pieces_of(tags: Any, width: int, height: int) -> Iterator[_Piece]:
    """Yield a TIFF's tiles or strips; or its rows, if it is not compressed."""
    if Tiff.TILEOFFSETS in tags:
        size = tags[Tiff.TILEWIDTH], tags[Tiff.TILELENGTH]
        places = zip(tags[Tiff.TILEOFFSETS], tags[Tiff.TILEBYTECOUNTS], strict=True)
        for number, place in enumerate(places):
            row, column = divmod(number, math.ceil(width / size[0]))
            yield _Piece(column * size[0], row * size[1], *size, *place)
        return
    rows = min(tags.get(Tiff.ROWSPERSTRIP, height), height)
    if len(tags[Tiff.STRIPOFFSETS]) * rows < height:
        raise RefusalError("It claims more pixels than it holds.")
    bits = tags.get(Tiff.BITSPERSAMPLE, (1,))[0] * tags.get(Tiff.SAMPLESPERPIXEL, 1)
    row_length = math.ceil(width * bits / 8)
    for number, top in enumerate(range(0, height, rows)):
        offset, count = tags[Tiff.STRIPOFFSETS][number], min(rows, height - top)
        if tags.get(Tiff.COMPRESSION, 1) != 1:
            yield _Piece(0, top, width, count, offset, tags[Tiff.STRIPBYTECOUNTS][number])
            continue
        for row in range(count):
            yield _Piece(0, top + row, width, 1, offset + row * row_length, row_length)


def _decode(tags: Any, piece: _Piece, file: IO[bytes]) -> Image.Image:
    """Decode one piece by wrapping it in a TIFF of its own, since Pillow reads only whole ones."""
    _refuse_if_too_large(piece.width, piece.height)
    file.seek(piece.offset)
    data = file.read(piece.length)
    if len(data) < piece.length:
        raise RefusalError("It claims more pixels than it holds.")
    directory = Tiff.ImageFileDirectory_v2(prefix=tags.prefix)
    for tag in tags.keys() & _CODING_TAGS:
        directory.tagtype[tag] = tags.tagtype[tag]
        directory[tag] = tags[tag]
    directory[Tiff.IMAGEWIDTH], directory[Tiff.IMAGELENGTH] = piece.width, piece.height
    directory[Tiff.ROWSPERSTRIP] = piece.height
    # Pillow counts this offset from the end of the directory.
    directory[Tiff.STRIPOFFSETS], directory[Tiff.STRIPBYTECOUNTS] = 0, len(data)
    wrapped = io.BytesIO()
    directory.save(wrapped)
    wrapped.write(data)
    return Image.open(wrapped, formats=["TIFF"])


def _limit(kind: int, most: int) -> None:
    hard = resource.getrlimit(kind)[1]
    most = most if hard == resource.RLIM_INFINITY else min(most, hard)
    resource.setrlimit(kind, (most, most))


def main() -> None:
    """Draw the file on standard input, and print the answer.

    Arguments: the page, the side in pixels, and the limits in bytes and in seconds.
    """
    page, side, most_bytes, most_seconds = map(int, sys.argv[1:])
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_AS, most_bytes)
    _limit(resource.RLIMIT_CPU, most_seconds + 1)  # should the server die while it waits
    Image.MAX_IMAGE_PIXELS = None
    jpeg = io.BytesIO()
    answer: dict[str, object]
    try:
        picture, pages = draw(sys.stdin.buffer, page, side)
        picture.info.clear()  # the master's own metadata is no part of a preview
        picture.save(jpeg, "JPEG", quality=82)
        answer = {"pages": pages}
    except RefusalError as error:
        answer = {"refusal": str(error)}
    except MemoryError:
        answer = {"refusal": _TOO_LARGE}
    except Exception:  # decoders raise errors of every kind
        answer = {"refusal": "It is malformed, or of a variety of its format that cannot be drawn."}
    sys.stdout.buffer.write(json.dumps(answer).encode() + b"\n" + jpeg.getvalue())


if __name__ == "__main__":
    main()
