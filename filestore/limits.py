"""Every limit on what is taken in. None applies to what a store already holds."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from filestore.errors import ConfigurationError, InputError


@dataclass(frozen=True)
class Limit:
    """A limit of `most` `unit` on `what`. The environment's `variable`, if any, overrides it."""

    what: str
    most: int
    unit: str
    advice: str
    variable: str | None = None

    @property
    def in_force(self) -> int:
        """The limit that applies now: the environment's, or else the default."""
        given = os.environ.get(self.variable, "").strip() if self.variable else ""
        if given and not (given.isdecimal() and len(given) < 20):
            raise ConfigurationError(f"{self.variable} is {given!r}. Give a number of {self.unit}.")
        return int(given) if given else self.most

    def check(self, amount: int, what: str | None = None) -> None:
        """Raise InputError if `amount` is over the limit. `what` may name what was measured."""
        if amount > self.in_force:
            lift = f", or raise {self.variable}" if self.variable else ""
            raise InputError(
                f"{what or self.what} is over the limit of {self.in_force:,} {self.unit}."
                f" {self.advice}{lift}."
            )


_AS_A_FILE = "Store it as a file"

ID = Limit("The id", 4096, "characters", "Use a shorter one")
AUTHOR = Limit("The author's name", 4096, "characters", "Shorten it")
MESSAGE = Limit("The message", 100_000, "characters", _AS_A_FILE)
NAME = Limit("A file's name", 4096, "characters", "Shorten it")
MIME_TYPE = Limit("A file's MIME type", 4096, "characters", "Write it like image/png")
FOLDER_DEPTH = Limit("A file's path", 200, "folders", "Flatten the tree, or store it as a zip")
METADATA_DEPTH = Limit("The nesting of the metadata", 100, "levels", _AS_A_FILE)
METADATA = Limit(
    "The metadata", 8 * 2**20, "bytes", _AS_A_FILE, "REPOSITORY_FILESTORE_MAX_METADATA"
)
MEMBERS = Limit(
    "The list of members",
    250_000,
    "ids",
    "Divide the work into parts",
    "REPOSITORY_FILESTORE_MAX_MEMBERS",
)
LINE = Limit("A line of a list or a tag file", 2**20, "characters", "Break it into lines")
SETTINGS = Limit("An env file", 64 * 2**10, "characters", "Check that it is the right file")
SETTING = Limit("A line of an env file", 8192, "characters", "Shorten it")
SPACES = Limit("A line of an env file", 256, "spaces in a row", "Remove them")
PROFILE = Limit("A BagIt Profile", 2**20, "bytes", "Check that it is the right file")
SPREADSHEET = Limit("A spreadsheet", 64 * 2**20, "bytes", "Save its ids as CSV")
TAG_FILE = Limit(
    "A bag's bag-info", 2**20, "bytes", "Ask for a shorter one", "REPOSITORY_FILESTORE_MAX_BAG_INFO"
)
_UNPACK_IT = "If you trust it, unpack it yourself"
TAR_HEADER = Limit("A header in a tar", 64 * 2**10, "bytes", _UNPACK_IT)
DICTIONARY = Limit("An archive's LZMA dictionary", 64 * 2**20, "bytes", _UNPACK_IT)
ZIP_ENTRIES = Limit("A zip", 500_000, "entries", _UNPACK_IT, "REPOSITORY_FILESTORE_MAX_ZIP_ENTRIES")
EXPANSION = Limit(
    "What an archive expands to",
    2000,
    "times its size",
    _UNPACK_IT,
    "REPOSITORY_FILESTORE_MAX_EXPANSION",
)
PREVIEW_CACHE = Limit(
    "The cache of previews",
    512 * 2**20,
    "bytes",
    "Delete it",
    "REPOSITORY_FILESTORE_MAX_PREVIEW_CACHE",
)
PREVIEW_TIME = Limit(
    "Drawing a preview", 8, "seconds", "Download the file", "REPOSITORY_FILESTORE_MAX_PREVIEW_TIME"
)
PREVIEW_MEMORY = Limit(
    "Drawing a preview",
    450 * 10**6,
    "bytes",
    "Download the file",
    "REPOSITORY_FILESTORE_MAX_PREVIEW_MEMORY",
)
ALL = [value for value in list(globals().values()) if isinstance(value, Limit)]


def put_in_force(variables: Iterable[tuple[str, str]]) -> None:
    """Set these limits' variables, for this process and the workers that it starts."""
    os.environ.update(variables)


def check_nesting(value: object) -> None:
    """Raise InputError if `value` nests too deeply.

    It goes level by level, since it is recursion that deep values break.
    """
    level, depth = [value], 0
    while containers := {id(item): item for item in level if isinstance(item, dict | list | tuple)}:
        depth += 1
        METADATA_DEPTH.check(depth)
        level = [
            inner
            for item in containers.values()
            for inner in (item.values() if isinstance(item, dict) else item)
        ]
