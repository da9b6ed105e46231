"""A small library of our own making, for tests and screenshots: a book, a recording and papers."""

import io
import random
import wave
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

from PIL import Image, ImageDraw

from filestore import Store

BOOK, VOLUME = "herbarium", "herbarium-1"
PLANTS = ("Fougère", "Ash", "Vetch", "Rowan", "Yarrow", "Tansy", "Willow", "Sumac", "Acacia")
#: In the volume's order, which is not that of their ids.
PAGES = tuple(f"plate{number:02}" for number in (3, 1, 2, 4, 5, 6, 7, 8, 9))
COLLECTION, ATLAS, EMBARGOED = "botany", "atlas", "orchids"
LEAVES = tuple(f"leaf{number:02}" for number in range(1, 15))


def plate(seed: str, width: int, form: str) -> bytes:
    """A pressed frond."""
    dice, image = random.Random(seed), Image.new("RGB", (900, 1200), "#f1e8d0")
    draw = ImageDraw.Draw(image)
    draw.rectangle((50, 50, 850, 1150), outline="#b9a981", width=4)
    green = (dice.randrange(50, 120), dice.randrange(95, 135), dice.randrange(40, 70))
    bend, pairs, reach = dice.uniform(-110, 110), dice.randrange(6, 17), dice.randrange(200, 300)
    stem = [(450 + bend * (n / pairs) ** 2, 900 - 680 * n / pairs) for n in range(-1, pairs + 1)]
    draw.line(stem, fill=green, width=9)
    for number, (x, y) in enumerate(stem[1:]):
        for side in (-1, 1):
            length, edge = reach * (1 - 0.75 * number / pairs), list[tuple[float, float]]()
            for step in range(-12, 13):
                along = abs(step) / 12
                swell = 1100 / pairs * along * (1 - along) * (1 if step > 0 else -1)
                edge.append((x + side * length * along, y - 0.45 * length * along + swell))
            draw.polygon(edge, fill=green)
    draw.rectangle((560, 1030, 810, 1110), fill="#fbf7ea", outline="#b9a981", width=3)
    for y in (1058, 1084):
        draw.line((580, y, dice.randrange(700, 790), y), fill="#7d7057", width=4)
    image.resize((width, width * 4 // 3)).save(saved := io.BytesIO(), form)
    return saved.getvalue()


def recording() -> bytes:
    """Two seconds of a tone, as WAV."""
    with wave.open(saved := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(range(96, 160, 2)) * 500)
    return saved.getvalue()


def fill(store: Store) -> None:
    """Deposit the herbarium, its notes and an interview."""
    for page, plant in zip(PAGES, PLANTS, strict=True):
        with store.change(page) as change:
            change.add(f"{page}.png", plate(page, 600, "PNG"), role="original")
            change.add("small.jpg", plate(page, 240, "JPEG"), role="thumbnail")
            access = "restricted" if page == PAGES[-1] else "public"
            change.set_metadata({"title": [plant], "access": access})
    for work, title, members in (
        (VOLUME, "Ferns and trees of the Müller garden", PAGES),
        (BOOK, "A herbarium", (VOLUME, "notes")),
    ):
        with store.change(work) as change:
            change.set_metadata({"title": [title], "access": "public"})
            change.set_members(members)
    store.deposit("notes", b"A first draft.\n", filename="draft.txt")
    store.deposit("notes", b"Collected in May.\n", filename="Résumé [final].txt")
    store.deposit("interview", recording(), filename="interview.wav")


def bound(seed: str, pages: int, form: str, width: int = 300) -> bytes:
    """Plates as the pages of one TIFF or PDF."""
    first, *rest = (Image.open(io.BytesIO(plate(f"{seed}{n}", width, "PNG"))) for n in range(pages))
    first.save(saved := io.BytesIO(), form, save_all=True, append_images=rest)
    return saved.getvalue()


def fill_collection(store: Store) -> None:
    """Deposit a collection as Hyrax has one: an atlas of TIFF masters, and two theses."""

    def describe(object_id: str, title: str, members: Sequence[str] = (), **more: object) -> None:
        with store.change(object_id) as change:
            change.set_metadata({"title": [title], "access": "public"} | more)
            change.set_members(members)

    for number, leaf in enumerate(LEAVES, 1):
        store.deposit(leaf, plate(leaf, 300, "TIFF"), filename=f"{leaf}.tif")
        describe(leaf, f"Leaf {number}")
    describe(COLLECTION, "Pacific botany", model="Collection")
    describe(ATLAS, "Ferns of Hawaiʻi", LEAVES, member_of=[COLLECTION], creator=["Mīkhāʾīl Nakoa"])
    store.deposit("thesis", bound("thesis", 13, "PDF"), filename="thesis.pdf")
    describe("thesis", "On spores", member_of=[COLLECTION], subject=["Dispersal"])
    store.deposit(EMBARGOED, plate(EMBARGOED, 300, "TIFF"), filename="locality.tif")
    release = f"{datetime.now(timezone.utc) + timedelta(days=30):%Y-%m-%d}"
    closed = {"access": "restricted", "embargo_until": release}
    describe(EMBARGOED, "Where the last orchids grow", member_of=[COLLECTION], **closed)
