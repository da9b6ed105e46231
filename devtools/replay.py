"""Playing an application's recorded calls, and comparing the answers with a plain Fedora's.

The recordings are the HTTP calls that ActiveFedora, hydra-works and hydra-head (Samvera, Apache
2.0) made on made-up files, with what Fedora 4.7.5 answered. It uses none of the product's code.
"""

import gzip
import hashlib
import json
import random
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyoxigraph
import requests

SUFIA, HYRAX = "sufia7-calls", "hyrax4-works"
Call = dict[str, Any]
Answer = dict[str, Any]
_DATE = re.compile(r'"\d{4}-\d\d-\d\dT[^"]*"(\^\^<[^>]*>)?')


def recorded_calls(recording: str, *parts: str, prefix: str = "xx") -> list[Call]:
    """The calls of these parts: `deposit`, `read` and `change`, or `works`. By default, all."""
    path = Path(__file__).parent / "recordings" / f"{recording}.jsonl.gz"
    with gzip.open(path, "rt", encoding="utf-8") as lines:
        text = lines.read()
    if prefix != "xx":
        text = re.sub(r"/(xx|un)(?=/../../../\1|[a-z]{4}00\d|icode01)", f"/{prefix}", text)
    calls = map(json.loads, text.split("\n")[:-1])
    return [call for call in calls if not parts or call["part"] in parts]


@dataclass
class Score:
    calls: int = 0
    #: A line for each answer that was not Fedora's own.
    wrong: list[str] = field(default_factory=list)

    @property
    def right(self) -> int:
        return self.calls - len(self.wrong)


def replay(
    recording: str, container: str, *parts: str, authority: Path | None = None, prefix: str = "xx"
) -> Score:
    """Play a recording in `container`. `authority` is the certificate to trust for https.

    `prefix` replaces the two letters that begin each of Sufia's ids, so that plays can overlap.
    """
    score = Score()
    with requests.Session() as session:
        session.trust_env, session.verify = False, str(authority) if authority else True
        session.headers.clear()
        application = _Application(session, container)
        for call in recorded_calls(recording, *parts, prefix=prefix):
            score.calls += 1
            if found := list(_differences(call["answer"], application.send(call))):
                score.wrong.append(f"{call['method']} {call['url']}: {'; '.join(found)}")
    return score


class _Application:
    """A recording has `{container}`, `{root}` and the names that Fedora minted at the time."""

    def __init__(self, session: requests.Session, container: str) -> None:
        self._session = session
        self._names = {
            "{root}": container[: container.index("/rest") + len("/rest")],
            "{container}": container,
        }

    def _today(self, text: str) -> str:
        for recorded, actual in reversed(self._names.items()):
            text = text.replace(recorded, actual)
        return text

    def _as_recorded(self, text: str) -> str:
        for recorded, actual in reversed(self._names.items()):
            text = text.replace(actual, recorded)
        return text

    def send(self, call: Call) -> Answer:
        if made_up := call.get("random"):
            body = random.Random(made_up["seed"]).randbytes(made_up["size"])
        else:
            body = self._today(call.get("text", "")).encode()
        auth = ("fedoraAdmin", "fedoraAdmin") if call["auth"] else None
        url = self._today(call["url"])
        prepared = requests.Request(call["method"], url, call["headers"], data=body, auth=auth)
        request = prepared.prepare()
        request.url = url  # as the application spelled it
        reply = self._session.send(request, allow_redirects=False, timeout=120)
        if "minted" in call and reply.status_code == 201:
            self._names[call["minted"]] = reply.headers["Location"]
        answer: Answer = {"status": reply.status_code}
        is_on_top = call["url"] in ("{root}/", "{container}") and call["method"] != "POST"
        if reply.ok and not is_on_top:
            if "Location" in reply.headers:
                answer["location"] = self._as_recorded(reply.headers["Location"])
            if call["method"] in ("GET", "HEAD"):
                answer |= self._what_was_read(call["method"], reply)
        return answer

    def _what_was_read(self, method: str, reply: requests.Response) -> Answer:
        """All but dates, ETags and the order of triples."""
        headers = reply.headers
        links = re.findall(r"<([^>]*)>", headers.get("Link", ""))
        read: Answer = {
            "links": sorted(set(map(self._as_recorded, links))),
            "type": headers.get("Content-Type"),
        }
        if disposition := headers.get("Content-Disposition"):
            read["disposition"] = re.sub(r'; \w+-date="[^"]*"', "", disposition)
            read["range"] = headers.get("Content-Range")
            read["sha1"] = hashlib.sha1(reply.content).hexdigest()
            if method == "HEAD":
                read["length"] = headers.get("Content-Length")
        elif method == "GET" and headers.get("Content-Type", "").startswith("text/turtle"):
            graph = pyoxigraph.parse(reply.content, pyoxigraph.RdfFormat.TURTLE, base_iri=reply.url)
            undated = (_DATE.sub("DATE", str(triple)) for triple in graph)
            lines = (re.sub(r"#fixity/\d+", "#fixity", line) for line in undated)
            read["triples"] = sorted(set(map(self._as_recorded, lines)))
        return read


def _differences(recorded: Answer, answer: Answer) -> Iterator[str]:
    names = ["status"] if recorded["status"] != answer["status"] else sorted({*recorded, *answer})
    for name in names:
        then, now = recorded.get(name), answer.get(name)
        if isinstance(then, list) and isinstance(now, list):
            yield from (f"lacks {each}" for each in then if each not in now)
            yield from (f"adds {each}" for each in now if each not in then)
        elif then != now:
            yield f"{name} is {now!r}, not {then!r}"
