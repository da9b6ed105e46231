"""A tour of the commands and routes of the releases, noting what scripts may rely on."""

import json
import re
import shutil
import zipfile

import requests

from devtools.old_stores import write_legacy_store, write_snapshot
from tests.disks import flip_bit
from tests.proxy import behind_proxy

_PROMISED_HEADERS = (
    "Accept-Ranges Cache-Control Content-Disposition Content-Range Content-Security-Policy ETag"
    " Last-Modified Location Repr-Digest WWW-Authenticate X-Content-Type-Options"
)
# These say what kind of line it is, so scripts compare their values too.
_KEYWORDS = {"code", "error", "kind", "level", "outcome", "result", "state", "status"}


def fields_of(value, path=""):
    """Each field's path and type, as in `.files[].size int`."""
    if isinstance(value, dict):
        return {each for key in value for each in fields_of(value[key], f"{path}.{key}")} | {path}
    if isinstance(value, list):
        return {each for item in value for each in fields_of(item, f"{path}[]")} | {path}
    if isinstance(value, str) and path.rpartition(".")[2] in _KEYWORDS:
        return {path, f"{path} = {value}"}
    return {path} if value is None else {path, f"{path} {type(value).__name__}"}


class Tour:
    """`answers` gives each step's status, and the fields that came with it."""

    def __init__(self, site):
        self.site, self.answers = site, {}

    def _note(self, step, status, fields):
        while step in self.answers:
            step += ", again"
        self.answers[step] = {"status": status, "fields": sorted(fields - {""})}

    def _run(self, name, run, words):
        ended = run(*words.split(), "--json", expect=None)
        lines = [json.loads(line) for line in ended.output.splitlines()]
        self._note(f"{name} {words}", ended.status, set().union(*map(fields_of, lines)))

    def filestore(self, *commands):
        for words in commands:
            self._run("filestore", self.site.filestore, words)

    def migrate(self, *commands):
        for words in commands:
            self._run("filestore-migrate", self.site.migrate, words)

    def ask(self, method, path, step="", data=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        reply = requests.request(
            method, self.site.url + path, data=data, headers=headers, allow_redirects=False
        )
        kind = reply.headers.get("Content-Type", "").partition(";")[0]
        fields = {f"header {name}" for name in _PROMISED_HEADERS.split() if name in reply.headers}
        fields |= {f"type {kind}"} if reply.content else set()
        if path == "/metrics" and reply.ok:
            fields |= set(re.findall(r"^\w+(?:\{\w+)?", reply.text, re.MULTILINE))
        elif path == "/openapi.json":
            fields |= set(reply.json()["paths"])
        elif kind == "application/json" and reply.content:
            fields |= fields_of(reply.json())
        self._note(f"{method} {path} {step}".strip(), reply.status_code, fields)


def through_objects(tour):
    site = tour.site
    site.write("a.txt", b"first")
    site.write("b.txt", b"second")
    site.write("work.json", b'{"title": "A work"}')
    tour.filestore("ls", "init", "put abc a.txt -m why --author ada", "put abc b.txt")
    tour.filestore("put abc a.txt --expect 1", "put abc absent.txt", "put", "url abc", "url absent")
    tour.filestore("url abc --expires 5", "get abc -o out.txt", "get abc --version 9", "ls abc")
    tour.filestore("log abc", "diff abc", "metadata work --set work.json", "metadata work")
    tour.filestore("members work --add abc", "members work", "rm work", "get work", "revert work")
    tour.filestore("events abc", "purge work --yes", "ls --all", "events work", "dedupe")


def through_directories(tour):
    site = tour.site
    for name in ("a.txt", "b.txt"):
        site.write(f"folder/{name}", name.encode())
    tour.filestore("import abc folder --dry-run", "import abc folder -v", "checkout abc copy")
    site.write("copy/a.txt", b"changed")
    site.write("copy/c.txt", b"added")
    (site.folder / "copy/b.txt").unlink()
    tour.filestore("status copy", "commit copy", "commit copy", "update copy --version 1")
    for form in ("bagit", "ocfl", "tree"):
        tour.filestore(f"export abc {form} --format {form}")
    tour.filestore("validate bagit", "import bag bagit", "import copied ocfl")
    with zipfile.ZipFile(site.folder / "empty.zip", "w"):
        pass
    flip_bit(site.folder / "bagit/data/a.txt")
    tour.filestore("validate bagit", "import bad bagit", "import bad empty.zip")
    shutil.rmtree(site.root)
    tour.filestore("import abc tree")


def through_preservation(tour):
    site = tour.site
    site.write("a.txt", b"first")
    tour.filestore("put abc a.txt", "put xyz a.txt", "replicate")
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(site.folder / "replica")
    tour.filestore("replicate", "audit", "audit --max-age 90d --max-time 1h", "events abc")
    flip_bit(site.directory("abc") / "versions/1/data/a.txt")
    tour.filestore("audit", "get abc -o out.txt", "audit --failed --repair", "events abc")
    shutil.rmtree(site.directory("xyz"))
    tour.filestore("audit xyz", "restore replica xyz", "audit --replica replica", "reindex")
    tour.filestore("purge xyz --replicas --yes", "audit --max-age never")


def through_routes(tour):
    site, file = tour.site, "/binaries/ab/c_/__/__/abc/versions/1/data/a.txt"
    site.write("a.txt", b"first")
    site.settings |= {
        "REPOSITORY_FILESTORE_REPLICAS": str(site.folder / "replica"),
        "REPOSITORY_FILESTORE_SECRET": "key",
        "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "writer",
        "REPOSITORY_FILESTORE_TRUSTED_NETWORKS": "127.0.0.1",
        "REPOSITORY_FILESTORE_MAX_UPLOAD": "1KiB",
    }
    for words in ("put abc a.txt -m why", "put gone a.txt", "rm gone", "replicate", "audit"):
        site.filestore(*words.split())
    site.serve()
    for path in (file, file.replace("versions/1/", ""), f"{file}x", "/binaries/store-id"):
        tour.ask("GET", path)
    tour.ask("HEAD", file)
    tour.ask("GET", file, "a range", Range="bytes=1-2")
    tour.ask("GET", file, "beyond the end", Range="bytes=9-")
    tour.ask("GET", file, "unchanged", If_None_Match="*")
    tour.ask("GET", file, "changed", If_Match='"other"')
    tour.ask("GET", file, "as a stranger", X_Forwarded_For="192.0.2.1")
    for path in ("/external/abc", "/external/abc?version=x", "/external/gone", "/external/absent"):
        tour.ask("GET", path)
    for path in ("/", "/objects?id=abc", "/objects/abc", "/health", "/metrics", "/openapi.json"):
        tour.ask("GET", path)
    for path in ("/objects/abc", "/objects/gone", "/objects/absent"):
        tour.ask("GET", path, "as JSON", Accept="application/json")
    put, writer = ("PUT", "/objects/new?filename=n.txt"), {"Authorization": "Bearer writer"}
    tour.ask(*put, "without credentials", b"new")
    tour.ask(*put, "", b"new", **writer)
    tour.ask(*put, "too large", bytes(2000), **writer)
    tour.ask(*put, "stale", b"newer", If_Match='"other"', **writer)
    tour.ask(*put, "garbled", b"newer", Content_Digest=f"sha-256=:{'A' * 43}=:", **writer)
    site.root.rename(site.folder / "unmounted")
    tour.ask("GET", "/health", "unmounted")
    tour.ask("GET", file, "unmounted")


def through_old_stores(tour):
    write_snapshot(tour.site.folder / "boar", 1, "photos", {"a.jpg": b"a photo"})
    write_legacy_store(tour.site.folder / "fedora3", 1)
    tour.migrate("from-boar boar --dry-run", "from-boar boar", "from-boar boar")
    tour.migrate("from-foxml fedora3", "from-backup boar", "run", "retry")


def through_a_migration(tour):
    site = tour.site
    site.filler.versions(b"one", b"two", file_set=site.filler.file_set("abcd1234x"))
    proxy = behind_proxy(site)
    tour.migrate("status", "run --dry-run", "run --copy-only")
    proxy.fault = lambda method, path: 403 if method == "POST" else None
    tour.migrate("run", "status")
    proxy.mend()
    tour.migrate("retry", "verify", "run", "run absent")
    tour.filestore("ls abcd1234x", "log abcd1234x")
    tour.ask("GET", "/objects/abcd1234x", "as JSON", Accept="application/json")
    tour.ask("GET", "/rest/prod/ab/cd/12/34/abcd1234x/files/original")
    tour.migrate("rollback", "verify")


def through_the_inventory(tour):
    site = tour.site
    site.write("a.txt", b"first")
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(site.folder / "replica")
    tour.filestore("put abc a.txt", "health", "replicate --changed", "audit --all-copies", "health")
    tour.filestore("find a.txt", "find absent", "identify", "report -o report.html")
    flip_bit(site.directory("abc") / "versions/1/data/a.txt")
    tour.filestore("audit", "health --copies 3", "replicate replica --forget")
    site.serve()
    for path in ("/objects?q=a.txt", "/damage", "/objects/absent?download=zip"):
        tour.ask("GET", path)


def through_metadata(tour):
    site = tour.site
    site.filler.versions(b"one", file_set=site.filler.file_set("abcd1234x"))
    tour.migrate("rebuild", "run --with-metadata --dry-run", "run --with-metadata", "verify")
    tour.migrate("rebuild", "run --withdraw-deleted")


WITH_FEDORA = (through_a_migration, through_metadata)
WITHOUT_FEDORA = (
    through_the_inventory,
    through_objects,
    through_directories,
    through_preservation,
    through_routes,
    through_old_stores,
)
