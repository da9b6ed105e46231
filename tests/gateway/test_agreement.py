"""The same random calls go to a plain container, and to one behind the gateway."""

import hashlib
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from devtools.load import SlowBody
from tests.gateway.conftest import BOTH, FIRST, SECOND, role, setting
from tests.gateway.graphs import SYNTAXES, triples_in

HOME = "/ab/12/cd/34/ab12cd34e"
PATHS = (f"{HOME}/files/{FIRST}", f"{HOME}/files/{SECOND}", f"{HOME}/content", "/lone%20file.pdf")
NAMES = ("a.png", "r%C3%A9sum%C3%A9%201.png", "b c+d.pdf", "")
TYPES = ("image/png", "application/pdf", "text/plain", "text/plain; charset=UTF-8")
ODD_LITERALS = (
    r'"a\r\nb"@en-GB',
    '"<b>a &amp; b</b>"^^<http://www.w3.org/1999/02/22-rdf-syntax-ns#XMLLiteral>',
    '"1.50E0"^^<http://www.w3.org/2001/XMLSchema#double>',
    r'"; . # \"0\" ] \\ caf\u00e9"',
)
ODD_HEADERS = (
    {"Content-Disposition": 'attachment; filename="semi;colon, comma.png"'},
    {"Content-Disposition": "attachment; filename=bare.png"},
    {"Content-Disposition": "attachment; filename*=UTF-8''r%C3%A9sum%C3%A9.pdf"},
    {"Content-Disposition": "attachment; filename=\"plain.pdf\"; filename*=UTF-8''star.pdf"},
    {"If-Unmodified-Since": "no date"},
    {"Remote_User": "caf\xe9", "X-Empty": ""},
)
LABELS = ("version1", "version2", "version3", "kept")
UUID = re.compile(r"((../){4})?(?!1{8}|2{8})[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
VARYING = re.compile(r'"\d{4}-\d\d-\d\dT[^"]*"|#fixity/\d+|; \w+-date="[^"]*"|tx:/?')


class Twins:
    """Each method is a kind of call. `both` sends it, and compares the two answers."""

    def __init__(self, front, seed):
        self.front, self.random = front, random.Random(seed)
        self.is_4 = not front.site.fedora.auth
        self.bases = [f"{front.direct}-plain", front.url]
        self.extra, self.posted, self.story = [{}, {}], [], []
        front.call("PUT", self.bases[0])
        self.both("PUT", HOME, b"", {"Content-Type": "text/turtle"})
        self.both("PUT", f"{HOME}/files", b"", {"Content-Type": "text/turtle"})

    def each(self, value):
        return value if isinstance(value, list) else [value, value]

    def both(self, method, path, body=None, headers=None, bases=None):
        self.story.append((method, path, headers, body if len(body or "") < 400 else len(body)))
        sides = (bases or self.bases, *map(self.each, (path, body, headers or {})), self.extra)
        replies = [
            self.front.session.request(
                method, base + its_path, data=data, headers=sent | extra, allow_redirects=False
            )
            for base, its_path, data, sent, extra in zip(*sides, strict=True)
        ]
        plain, ours = (self.seen(*pair) for pair in zip(replies, bases or self.bases, strict=True))
        assert ours == plain, "\n".join([*map(str, self.story[-25:]), replies[1].text[:300]])
        return replies

    def seen(self, reply, base):
        def plain(text):
            text = re.sub(r"/tx:[^/]+", "", text).replace(re.sub(r"/tx:[^/]+", "", base), "BASE")
            text = re.sub(r"http://[^/]+/rest", "REST", re.sub(r"/\d{14}", "/MEMENTO", text))
            return VARYING.sub("", UUID.sub("UUID", text))

        if reply.status_code >= 400:
            return reply.status_code
        names = ["Location", "Content-Location", "Content-Disposition", "Content-Range", "Digest"]
        seen = {name: plain(reply.headers.get(name, "")) for name in (*names, "Content-Type")}
        if reply.request.method not in ("GET", "HEAD") or reply.status_code == 304:
            return reply.status_code, seen["Location"], seen["Content-Location"]
        if seen["Content-Disposition"]:
            links = sorted(plain(reply.headers["Link"]).split(", "))
            digest = hashlib.sha1(reply.content).hexdigest()
            length = reply.headers["Content-Length"] if reply.status_code == 200 else None
            return reply.status_code, seen, length, digest, links
        return reply.status_code, seen, sorted({plain(str(each)) for each in triples_in(reply)})

    def path(self):
        return self.random.choice([*PATHS, *PATHS[:2], *self.posted])

    def below(self, path, rest):
        return [each + rest for each in self.each(path)]

    def state(self):
        """A binary, or one of its snapshots."""
        path = self.path()
        if self.is_4 and self.random.random() < 0.5:
            return self.below(path, f"/fcr:versions/{self.random.choice(LABELS)}")
        return path

    def bytes_to_send(self):
        pick = self.random.choice
        body = random.Random(pick(range(6))).randbytes(pick((0, 10, 5000, 5000, 1_200_000)))
        # Fedora hangs up, unannounced, on a large body that it has refused.
        headers = {"Content-Type": pick(TYPES), "Connection": "close"}
        if name := pick(NAMES):
            headers["Content-Disposition"] = f'attachment; filename="{name}"'
        if self.random.random() < 0.3:
            spelled, algorithm = pick([("sha1" if self.is_4 else "sha", "sha1"), ("md5", "md5")])
            digest = hashlib.new(algorithm, pick([body, body, b"other"])).hexdigest()
            headers["Digest"] = f"{spelled}={digest}"
        return body, headers

    def conditions(self, path, name):
        """Each side's own ETag, or a wrong one."""
        if self.random.random() < 0.4:
            return [{name: '"stale"'}] * 2
        return [{name: each.headers.get("ETag", '"none"')} for each in self.both("HEAD", path)]

    def upload(self):
        self.both("PUT", self.path(), *self.bytes_to_send())

    def upload_slowly(self):
        body, headers = self.bytes_to_send()
        self.both("PUT", self.path(), body and SlowBody(body, 0.1), headers)

    def upload_with_odd_headers(self):
        body, headers = self.bytes_to_send()
        self.both("PUT", self.path(), body, headers | self.random.choice(ODD_HEADERS))

    def overlapping_writes(self):
        """Other writes come while an upload to the same FileSet is under way."""
        body = SlowBody(self.random.randbytes(50_000), 0.3)
        headers = {"Content-Type": TYPES[0], "Connection": "close"}
        # Fedora locks the parents of a new binary too, so the slow one is there beforehand.
        if not self.both("PUT", PATHS[0], b"first", headers)[0].ok:
            return
        with ThreadPoolExecutor(1) as pool:
            slow = pool.submit(self.both, "PUT", PATHS[0], body, headers)
            body.started.wait(10)
            while not slow.done():
                self.both("PUT", PATHS[2], b"meanwhile", headers)
                time.sleep(0.1)
            slow.result()

    def write_an_odd_literal(self):
        place = self.below(self.path(), "/fcr:metadata")
        sparql = f"INSERT DATA {{ <> <http://example.org/odd> {self.random.choice(ODD_LITERALS)} }}"
        self.both("PATCH", place, sparql.encode(), {"Content-Type": "application/sparql-update"})
        self.both("GET", place, headers={"Accept": self.random.choice(list(SYNTAXES))})

    def upload_past_the_gateway(self):
        """What the next migration has to move."""
        if not any(self.extra) and "tx:" not in self.bases[1]:
            bases = [self.bases[0], self.front.direct]
            self.both("PUT", self.path(), *self.bytes_to_send(), bases=bases)

    def upload_on_condition(self):
        path, (body, headers) = self.path(), self.bytes_to_send()
        conditions = self.conditions(path, self.random.choice(("If-Match", "If-None-Match")))
        self.both("PUT", path, body, [headers | each for each in conditions])

    def post(self):
        body, headers = self.bytes_to_send()
        slug = self.random.choice(({}, {"Slug": "named"}, {"Slug": FIRST}))
        replies = self.both("POST", self.random.choice(("", f"{HOME}/files")), body, headers | slug)
        if replies[0].status_code == 201:
            places = zip(replies, self.bases, strict=True)
            made = [each.headers["Location"].removeprefix(base) for each, base in places]
            self.posted += [made] if made not in self.posted and made[0] not in PATHS else []

    def download(self):
        self.both(self.random.choice(("GET", "HEAD")), self.state())

    def download_a_range(self):
        wanted = self.random.choice(("0-", "3-", "2-6", "-4", "4000-4500", "9000000-", "1100000-"))
        self.both("GET", self.state(), headers={"Range": f"bytes={wanted}"})

    def download_on_condition(self):
        path = self.path()
        self.both("GET", path, headers=self.conditions(path, "If-None-Match"))

    def download_by_type(self):
        accept = self.random.choice(("text/html, image/png", "text/*", "image/png", "text/turtle"))
        self.both("GET", self.path(), headers={"Accept": accept})

    def read_rdf(self):
        place = self.random.choice(("/fcr:metadata", "/fcr:metadata", "/fcr:fixity"))
        accept = {"Accept": self.random.choice(list(SYNTAXES))}
        self.both("GET", self.below(self.state(), place), headers=accept)

    def change_description(self):
        pick = self.random.choice
        sparql = pick(
            (
                setting("filename", pick(("renamed.png", "na%C3%AFve.png"))),
                setting("hasMimeType", pick(("image/tiff", "image/png"))),
                setting("width", pick("123")),
                f'INSERT DATA {{ <#part> <http://example.org/note> "{pick("ab")}"@en }} ;',
                role(pick(("OriginalFile", "ThumbnailImage", "ExtractedText"))),
                "this is not SPARQL",
            )
        )
        headers = {"Content-Type": "application/sparql-update"}
        self.both("PATCH", self.below(self.path(), "/fcr:metadata"), sparql.encode(), headers)

    def replace_description(self):
        place, kind = self.below(self.path(), "/fcr:metadata"), self.random.choice(list(SYNTAXES))
        replies = self.both("GET", place, headers={"Accept": kind})
        if self.is_4 and replies[0].ok:
            bodies = [each.content.replace(b"image/png", b"image/gif") for each in replies]
            self.both("PUT", place, bodies, {"Content-Type": kind})

    def delete(self):
        path = self.path()
        self.both("DELETE", path)
        if self.random.random() < 0.8:
            self.both("DELETE", self.below(path, "/fcr:tombstone"))

    def snapshot(self):
        if self.is_4:
            place = self.below(self.path(), "/fcr:versions")
            self.both("POST", place, headers={"Slug": self.random.choice(LABELS)})
            self.both("GET", place, headers={"Accept": self.random.choice(list(SYNTAXES))})

    def restore(self):
        if self.is_4:
            path = self.path()
            self.both("PATCH", self.below(path, f"/fcr:versions/{self.random.choice(LABELS)}"))
            self.both("GET", self.below(path, "/fcr:metadata"))

    def delete_snapshot(self):
        """Fedora keeps the one that the current state descends from, so a newer is made first."""
        if self.is_4:
            place = self.below(self.path(), "/fcr:versions")
            self.both("POST", place, headers={"Slug": f"step{len(self.story)}x"})
            self.both("DELETE", self.below(place, f"/{self.random.choice(LABELS)}"))

    def transaction(self):
        bases, front = self.bases, self.front
        roots = [base.rpartition("/")[0] for base in bases]
        opened = [front.call("POST", f"{root}/fcr:tx").headers["Location"] for root in roots]
        if self.is_4:
            self.bases = [b.replace(r, tx) for b, r, tx in zip(bases, roots, opened, strict=True)]
        else:
            self.extra = [{"Atomic-ID": each} for each in opened]
        path, posted, self.posted = self.random.choice(PATHS), self.posted, []
        self.random.choice(
            (
                self.change_description,
                self.change_description,
                lambda: self.both("PUT", path, b"in a transaction", {"Content-Type": TYPES[0]}),
                lambda: self.both("DELETE", path),
            )
        )()
        self.download()
        self.read_rdf()
        self.bases, self.extra, self.posted = bases, [{}, {}], posted
        keeps = self.random.random() < 0.7
        if self.is_4:
            self.both("POST", f"/fcr:tx/fcr:{'commit' if keeps else 'rollback'}", bases=opened)
        else:
            self.both("PUT" if keeps else "DELETE", "", bases=opened)

    def migrate(self):
        self.story.append("migrate")
        self.front.site.migrate("run")

    def step(self):
        often = (self.upload, self.snapshot, self.change_description, self.download, self.read_rdf)
        sometimes = (
            *(self.upload_past_the_gateway, self.upload_past_the_gateway, self.upload_on_condition),
            *(self.post, self.download_a_range, self.download_on_condition, self.download_by_type),
            *(self.replace_description, self.delete, self.restore, self.restore),
            *(self.delete_snapshot, self.transaction, self.upload_slowly, self.overlapping_writes),
            *(self.upload_with_odd_headers, self.write_an_odd_literal) * 2,
        )
        self.random.choice(often * 3 + sometimes)()

    def compare_everything(self):
        for path in (*PATHS, *self.posted):
            snapshots = [f"/fcr:versions/{label}" for label in LABELS] if self.is_4 else []
            for state in ("", *snapshots):
                if self.both("GET", self.below(path, state))[0].ok:
                    self.both("GET", self.below(path, f"{state}/fcr:metadata"))

    def current_files(self):
        replies = (self.both("GET", path)[0] for path in (*PATHS, *self.posted))
        return sorted(hashlib.sha256(each.content).hexdigest() for each in replies if each.ok)


def agree(front, seed, rounds):
    twins, site = Twins(front, seed), front.site
    for _ in range(rounds):
        for _ in range(60):
            twins.step()
        time.sleep(0 if twins.is_4 else 1)  # a memento is only told from the next by its second
        twins.migrate()
        twins.compare_everything()
    stored = [file for each in site.store.ids() for file in site.store.version(each).files]
    assert sorted(file.sha256 for file in stored) == twins.current_files()
    site.migrate("verify")
    assert "Traceback" not in front.log


@BOTH
def test_the_answers_agree_with_migrations_in_between(front):
    agree(front, seed=1, rounds=3)


@pytest.mark.long
@BOTH
@pytest.mark.parametrize("seed", range(2, 8))
def test_the_answers_agree_for_longer(front, seed):
    agree(front, seed, rounds=6)
