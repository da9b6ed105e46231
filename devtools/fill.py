"""Filling a Fedora as a Sufia application would, while noting what went in.

It uses none of the product's code, so that it can be the witness for a migration.
"""

import hashlib
import json
import random
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from urllib.parse import quote, unquote

import requests

FILENAME = "http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#filename"
_LDP = "http://www.w3.org/ns/ldp#"
AWKWARD_NAMES = (
    "a b#c?d+e.jpg",
    "50% caf\u00e9 \u66f8\u985e.pdf",
    'the "final"; v1/2: x.pdf',
    "ends in space ",
    "w" * 300 + ".pdf",
    "",
    "..",
    "line\nfeed\\.txt",
)


@dataclass(frozen=True)
class Expected:
    """One state of one binary. No label means the current state."""

    id: str
    uri: str
    label: str | None
    sha1: str
    size: int
    filename: str
    mime: str

    @property
    def url(self) -> str:
        return f"{self.uri}/fcr:versions/{self.label}" if self.label else self.uri


class Filler:
    """With credentials it takes the server for a Fedora 5 or 6, whose snapshots have no labels."""

    def __init__(self, base: str, seed: object = 1, auth: tuple[str, str] | None = None) -> None:
        self.base, self.random = base, random.Random(f"{seed}")
        self._auth = auth
        self._states: dict[str, Expected] = {}
        self.send("PUT", base)
        offered = self.send("HEAD", base).headers
        self._is_6 = "MOVE" not in offered["Allow"]
        self._is_4_1 = "ld+json" not in offered["Accept-Post"]

    @property
    def states(self) -> list[Expected]:
        return list(self._states.values())

    def send(
        self, method: str, url: str, body: bytes | str = b"", headers: dict[str, str] | None = None
    ) -> requests.Response:
        data = body.encode() if isinstance(body, str) else body
        with requests.Session() as session:
            session.trust_env = False  # looking for proxies costs more than the request
            reply = session.request(
                method, url, data=data, headers=headers, auth=self._auth, timeout=300
            )
        reply.raise_for_status()
        return reply

    def content(self, size: int = 5000) -> bytes:
        return self.random.randbytes(size)

    def file_set(self, object_id: str | None = None, with_files: bool = True) -> str:
        name = object_id or "".join(
            self.random.choice("bcdfghjkmnpqrstvwxz0123456789") for _ in range(10)
        )
        uri = f"{self.base}/{'/'.join(name[cut : cut + 2] for cut in (0, 2, 4, 6))}/{name}"
        turtle = {"Content-Type": "text/turtle"}
        self.send("PUT", uri, "<> a <http://pcdm.org/works#FileSet> .", turtle)
        if with_files:
            membership = f"<{_LDP}membershipResource> <{uri}>; <{_LDP}hasMemberRelation> <http://pcdm.org/models#hasFile>"
            kind = "" if self._auth else f"a <{_LDP}DirectContainer>; "
            direct = {"Link": f'<{_LDP}DirectContainer>; rel="type"'}
            self.send("PUT", f"{uri}/files", f"<> {kind}{membership} .", turtle | direct)
        return uri

    def new_binary(self, file_set: str | None = None) -> str:
        return f"{file_set or self.file_set()}/files/{uuid.UUID(bytes=self.content(16), version=4)}"

    def write(
        self,
        uri: str,
        body: bytes,
        name: str,
        mime: str = "application/pdf",
        use: str | None = "OriginalFile",
    ) -> None:
        headers = {
            "Content-Type": mime,
            # Fedora 6 takes the name from here, and 4.7 and 5 from the PATCH.
            "Content-Disposition": (
                f"attachment; filename=\"-\"; filename*=UTF-8''{quote(name, safe='')}"
            ),
            "Link": f'<{_LDP}NonRDFSource>; rel="type"',
        }
        if self._is_4_1:  # it takes a name only from here, and only as Latin-1
            name = name.encode("latin-1", "replace").decode("latin-1").replace("\n", " ")
            escaped = name.replace("\\", "\\\\").replace('"', '\\"')
            headers["Content-Disposition"] = f'attachment; filename="{escaped}"'
        self.send("PUT", uri, body, headers)
        use_triple = f"<> a <http://pcdm.org/use#{use}> ." if use else ""
        named = f"<> <{FILENAME}> {json.dumps(name, ensure_ascii=False)} ."
        sparql = (
            f"DELETE {{ <> <{FILENAME}> ?was }} INSERT {{ {named} {use_triple} }} WHERE {{ <>"
            f" <{FILENAME}> ?was }}"
        )
        if self._is_6 or self._is_4_1:
            sparql = f"INSERT DATA {{ {use_triple} }}"
        self.send(
            "PATCH", f"{uri}/fcr:metadata", sparql, {"Content-Type": "application/sparql-update"}
        )
        # A binary in no FileSet goes by its path.
        object_id = [
            *uri.removeprefix(self.base).split("/")[5:6],
            unquote(uri.partition("/rest/")[2]),
        ][0]
        self._note(
            Expected(object_id, uri, None, hashlib.sha1(body).hexdigest(), len(body), name, mime)
        )

    def snapshot(self, uri: str, label: str) -> None:
        if self._auth:
            if not self._is_6:
                self.send("POST", f"{uri}/fcr:versions")
            time.sleep(1.05)  # so that the next write gets a memento of its own
            return
        self.send("POST", f"{uri}/fcr:versions", headers={"Slug": label})
        self._note(replace(self._states[uri], label=label))

    def _note(self, state: Expected) -> None:
        self._states[state.url] = state

    def versions(
        self,
        *bodies: bytes,
        name: str = "thesis.pdf",
        mime: str = "application/pdf",
        file_set: str | None = None,
    ) -> str:
        uri = self.new_binary(file_set)
        for number, body in enumerate(bodies, 1):
            self.write(uri, body, name, mime)
            self.snapshot(uri, f"version{number}")
        return uri

    def ordinary(self, count: int, size: int = 100_000) -> None:
        """A quarter of the FileSets have three versions and extracted text; the rest have one."""
        for number in range(count):
            file_set, is_rich = self.file_set(), number % 4 == 0
            self.versions(
                *(self.content(size) for _ in range(3 if is_rich else 1)),
                name=f"paper-{number}.pdf",
                file_set=file_set,
            )
            if is_rich:
                self.write(
                    self.new_binary(file_set),
                    f"paper {number}\n".encode() * 80,
                    "",
                    "text/plain",
                    "ExtractedText",
                )

    def single(self) -> str:
        return self.versions(self.content(), name="r\u00e9sum\u00e9.pdf")

    def several(self) -> str:
        return self.versions(self.content(), self.content(), self.content())

    def repeating(self) -> str:
        first, second = self.content(), self.content()
        return self.versions(first, first, second, first)

    def never_versioned(self) -> str:
        self.write(uri := self.new_binary(), self.content(), "\u00fcnversioned.pdf")
        return uri

    def changed_since(self) -> str:
        self.write(
            uri := self.versions(self.content(), self.content()), self.content(), "newer.pdf"
        )
        return uri

    def retyped(self) -> str:
        uri = self.versions(self.content(), name="scan.tif", mime="image/tiff")
        self.write(uri, self.content(), "scan.png", "image/png")
        self.snapshot(uri, "version2")
        return uri

    def reverted(self) -> str:
        uri = self.versions(self.content(), self.content())
        self.send("PATCH", f"{uri}/fcr:versions/version1")
        self._note(replace(self._states[uri], label="auto-snapshot-before-version1"))
        self._note(replace(self._states[f"{uri}/fcr:versions/version1"], label=None))
        return uri

    def sufia_6(self) -> str:
        file_set = self.file_set(with_files=False)
        self.write(f"{file_set}/content", self.content(), "report.pdf", use=None)
        self.snapshot(f"{file_set}/content", "version1")
        self.write(f"{file_set}/thumbnail", self.content(), "report.pdf", "image/jpeg", None)
        return f"{file_set}/content"

    def shapes(self) -> list[Callable[[], str]]:
        """Every shape of history that takes its own way through a relink."""
        return [
            self.single,
            self.several,
            self.repeating,
            self.never_versioned,
            self.changed_since,
            self.retyped,
            self.reverted,
            self.sufia_6,
        ]

    def awkward(self) -> None:
        for shape in self.shapes():
            shape()
        self.versions(*(self.content() for _ in range(12)))
        self.versions(b"")
        self.versions(b"<s> <p> <o> .", name="graph.ttl", mime="text/turtle")
        self.versions(
            self.content(),
            file_set=self.file_set(str(uuid.UUID(bytes=self.content(16), version=4))),
        )
        for name in AWKWARD_NAMES:
            self.versions(self.content(), name=name)
        self.file_set()
