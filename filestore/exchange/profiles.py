"""Reading a BagIt Profile: in the specification's form, or in that of DART, as APTrust's is."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeVar

from filestore import limits
from filestore.bag.tags import INFO
from filestore.errors import InputError
from filestore.inputs.jsonfiles import read_json_object
from filestore.text import warn

IDENTIFIER = "BagIt-Profile-Identifier"
# Keys of a tag that ask nothing of a bag.
_REMARKS = (
    *("description", "recommended", "help", "id", "errors", "userValue", "isBuiltIn"),
    *("isUserAddedFile", "isUserAddedTag", "wasAddedForJob", "tagName"),
)
Value = TypeVar("Value")


@dataclass(frozen=True)
class TagRule:
    """What a profile asks of one tag in one tag file."""

    file: str
    name: str
    is_required: bool = False
    #: None are listed where any will do.
    values: tuple[str, ...] = ()
    is_repeatable: bool = True
    may_be_empty: bool = False
    default: str = ""


@dataclass(frozen=True)
class Choice:
    """What a bag must have of one kind, and all that it may have. None listed allows any."""

    required: tuple[str, ...] = ()
    allowed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profile:
    """What a BagIt Profile asks of a bag. With its defaults, it asks nothing."""

    identifier: str = ""
    must_be_named: bool = False
    tags: tuple[TagRule, ...] = ()
    manifests: Choice = Choice()
    tag_manifests: Choice = Choice()
    tag_files: Choice = Choice()
    payload_files: Choice = Choice()
    versions: tuple[str, ...] = ()
    serialisation: str = "optional"
    serialisation_types: tuple[str, ...] = ()
    allows_fetch: bool = True
    requires_fetch: bool = False
    requires_no_payload: bool = False
    folder_must_match_name: bool = False


class _Fields:
    """The fields of one JSON object in a profile, read by type and however they are spelled.

    The two forms spell one field as `Allow-Fetch.txt` and as `allowFetchTxt`.
    """

    def __init__(self, given: object, what: str) -> None:
        if not isinstance(given, dict):
            raise ValueError(f"{what} is not a JSON object")
        self._values = {_bare(name): value for name, value in given.items()}
        self._what, self._names, self._asked = what, list(given), dict[str, str]()

    def warn_of_unread(self, remarks: tuple[str, ...] | None = None) -> None:
        """Warn of each unread key but the `remarks`; with none given, only of likely typos."""
        known = {*self._asked, *map(_bare, remarks or ())}
        for name in (name for name in self._names if _bare(name) not in known):
            close = get_close_matches(_bare(name), self._asked, 1, 0.8)
            if close or remarks:
                hint = f" Did you mean {self._asked[close[0]]}?" if close else ""
                warn(f"{name!r} in {self._what} is not known, so it is not checked.{hint}")

    def get(self, name: str, default: Value) -> Value:
        self._asked[_bare(name)] = name
        value = self._values.get(_bare(name))
        if value is None:
            return default
        if not isinstance(value, type(default)):
            kind = {bool: "true or false", str: "text", list: "a list"}.get(type(default))
            raise ValueError(f"{name} is not {kind or 'a JSON object'}")
        return value

    def texts(self, name: str) -> tuple[str, ...]:
        values = self.get(name, list[Any]())
        if not all(isinstance(value, str) for value in values):
            raise ValueError(f"{name} lists something that is not in quotes")
        return tuple(filter(None, map(str.strip, values)))

    def choice(self, name: str) -> Choice:
        return Choice(self.texts(f"{name}-Required"), self.texts(f"{name}-Allowed"))


def _bare(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def read_profile(path: str) -> Profile:
    """Return the profile in a JSON file. Raise InputError if it is not one."""
    if re.match("https?://", path):
        raise InputError(f"A profile is never fetched. Save {path} as a file, and name that.")
    document = read_json_object(path, limits.PROFILE)
    try:
        return _profile(
            _Fields(document, "the profile"), is_standard="BagIt-Profile-Info" in document
        )
    except ValueError as error:
        raise InputError(f"{path} is not a BagIt Profile: {error}. Fix that and retry.") from error


def _profile(fields: _Fields, *, is_standard: bool) -> Profile:
    about = _Fields(fields.get("BagIt-Profile-Info", {}), "BagIt-Profile-Info")
    if not (identifier := about.get(IDENTIFIER, "").strip()):
        raise ValueError(f"it has no BagIt-Profile-Info with a {IDENTIFIER}")
    serialisation = fields.get("Serialization", "optional").strip().lower()
    if serialisation not in ("optional", "required", "forbidden"):
        raise ValueError("Serialization is not optional, required or forbidden")
    in_bag_info = fields.get("Bag-Info", dict[str, Any]()).items()
    rules = [_rule(_Fields(rule, name), name.strip()) for name, rule in in_bag_info]
    rules += [_rule(_Fields(rule, "a tag"), "") for rule in fields.get("Tags", list[Any]())]
    profile = Profile(
        identifier,
        # APTrust takes a bag that names no profile.
        must_be_named=is_standard,
        tags=tuple(rules),
        manifests=fields.choice("Manifests"),
        tag_manifests=fields.choice("Tag-Manifests"),
        tag_files=fields.choice("Tag-Files"),
        payload_files=fields.choice("Payload-Files"),
        versions=fields.texts("Accept-BagIt-Version"),
        serialisation=serialisation,
        serialisation_types=fields.texts("Accept-Serialization"),
        allows_fetch=fields.get("Allow-Fetch.txt", True),
        requires_fetch=fields.get("Fetch.txt-Required", False),
        requires_no_payload=fields.get("Data-Empty", False),
        folder_must_match_name=fields.get("tarDirMustMatchName", False),
    )
    fields.warn_of_unread()
    return profile


def _rule(fields: _Fields, name: str) -> TagRule:
    if not (name := name or fields.get("tagName", "")):
        raise ValueError("a tag has no name")
    rule = TagRule(
        fields.get("tagFile", INFO),
        name,
        fields.get("required", False),
        fields.texts("values"),
        fields.get("repeatable", True),
        fields.get("emptyOk", False),
        fields.get("defaultValue", ""),
    )
    fields.warn_of_unread(_REMARKS)
    return rule
