"""A site whose Fedora or store can be put back to an earlier copy, and an application for it.

It uses none of the product's code but its commands.
"""

import re
import shutil
import subprocess
import uuid
from contextlib import ExitStack

import requests

from devtools.processes import file_server, free_port, gateway, through
from tests.sites import wait_until

TITLE = "http://purl.org/dc/terms/title"
ACL = "http://www.w3.org/ns/auth/acl#"
LDP = "http://www.w3.org/ns/ldp#"
PUBLIC = "http://projecthydra.org/ns/auth/group#public"
HAS_MODEL = "info:fedora/fedora-system:def/model#hasModel"
TURTLE = {"Content-Type": "text/turtle"}
SPARQL = {"Content-Type": "application/sparql-update"}


class OwnFedora(ExitStack):
    """A Fedora that no other test uses, so that all of it can be taken back in time."""

    def __init__(self, start_fedora, release, folder, *, by_restarting=False):
        super().__init__()
        self._start, self.release, self._folder = start_fedora, release, folder
        # Fedora 4 can restore its own backup while it runs, which saves half a minute each time.
        self._by_restarting = by_restarting or release != 4
        self._port, self._home = free_port(), folder / "home"
        self._run()

    def _run(self):
        self.running = self.enter_context(self._start(self.release, self._home, self._port))

    def back_up(self):
        copy = self._folder / f"backup-{uuid.uuid4().hex}"
        if self._by_restarting:
            self.close()
            shutil.copytree(self._home, copy, ignore=shutil.ignore_patterns("tmp"))
            self._run()
        else:
            copy.mkdir()
            requests.post(f"{self.running.rest}/fcr:backup", str(copy)).raise_for_status()
        return copy

    def restore(self, copy):
        if self._by_restarting:
            self.close()
            shutil.rmtree(self._home)
            shutil.copytree(copy, self._home)
            self._run()
        else:
            requests.post(f"{self.running.rest}/fcr:restore", str(copy)).raise_for_status()


class Rig:
    """A served store with a replica, behind a gateway."""

    def __init__(self, site, fedora, *, with_metadata=True):
        self.site, self.fedora, self._port = site, fedora, free_port()
        site.attach(fedora.running, f"site-{uuid.uuid4().hex[:10]}")
        self.replica = site.folder / "replica"
        site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(self.replica)
        self.direct = site.settings["FEDORA_URL"]
        self.url = through(self._port, self.direct)
        self._servers = site.enter_context(ExitStack())
        site.filestore("init")
        site.filestore("replicate")
        self.start()
        if with_metadata:
            site.migrate("run", "--with-metadata")
        self.app = Application(site, self.url, fedora.running.auth)
        self.bypass = Application(site, self.direct, fedora.running.auth)

    def start(self):
        site = self.site
        self._servers.enter_context(
            file_server(site.folder, site.settings, site.port, "--workers", 1)
        )
        self.gateway = self._servers.enter_context(
            gateway(site.folder, site.settings, self._port, "--workers", 1)
        )

    def stop(self):
        self._servers.close()

    def settle(self):
        """Wait until each write is in its bag, or its object is held."""

        def names(folder):
            return {each.name for each in (self.site.root / ".filestore" / folder).glob("*")}

        wait_until(lambda: names("dirty") <= names("held"))

    def replicate(self):
        self.settle()
        return self.site.filestore("replicate", expect=None)

    def back_up_fedora(self):
        self.settle()
        return self.fedora.back_up()

    def restore_fedora(self, copy):
        self.settle()
        self.fedora.restore(copy)

    def back_up_store(self):
        self.settle()
        copy = self.site.folder / f"store-{uuid.uuid4().hex}"
        subprocess.run(["cp", "-a", self.site.root, copy], check=True)
        return copy

    def restore_store(self, copy=None):
        """Put the store back to a copy; with none, lose it and restore it from the replica."""
        self.settle()
        self.stop()
        shutil.rmtree(self.site.root)
        if copy:
            subprocess.run(["cp", "-a", copy, self.site.root], check=True)
        else:
            self.site.filestore("restore", self.replica)
        self.start()

    def recover(self, *words, expect=0):
        """Return the codes that `recover` gave each object, with its result or its failure's."""
        ended = self.site.migrate("recover", "--json", *words, expect=expect)
        print(*(record for record in ended.records if "code" in record), sep="\n")
        codes = {}
        for record in ended.records:
            own = codes.setdefault(record["id"], set())
            own |= {record.get("code", record["result"]), *(n["code"] for n in record["notes"])}
        return codes


class RefusedError(Exception):
    """The gateway did not acknowledge a write."""


class Application:
    """Writes FileSets and their permissions as Hyrax does."""

    def __init__(self, site, base, auth):
        self.base, self.session = base, site.enter_context(requests.Session())
        self.session.trust_env, self.session.auth = False, auth

    def call(self, method, url, body=b"", headers=None):
        reply = self.session.request(method, url, data=body, headers=headers, timeout=120)
        if reply.status_code in (404, 409, 410):
            raise RefusedError(f"{reply.status_code} {reply.text}")
        assert reply.status_code < 300, (method, url, reply.text[:500])
        return reply

    def home(self, name):
        return f"{self.base}/{'/'.join(name[cut : cut + 2] for cut in (0, 2, 4, 6))}/{name}"

    def binary(self, name, file="original"):
        return f"{self.home(name)}/files/{uuid.uuid5(uuid.NAMESPACE_URL, name + file)}"

    def create(self, name, body, title="A title", *, public=False):
        home = self.home(name)
        self.call("PUT", home, f'<> <{HAS_MODEL}> "FileSet"; <{TITLE}> "{title}" .', TURTLE)
        self.call("PUT", f"{home}/files", "", TURTLE)
        rules = f'<> <{HAS_MODEL}> "Hydra::AccessControl" .'
        acl = self.call("POST", self.base, rules, TURTLE).headers["Location"]
        self.call("PATCH", home, f"INSERT DATA {{ <> <{ACL}accessControl> <{acl}> }}", SPARQL)
        self.upload(name, body)
        if public:
            self.open(name)

    def upload(self, name, body, file="original"):
        headers = {
            "Content-Type": "image/png",
            "Content-Disposition": 'attachment; filename="a.png"',
        }
        self.call("PUT", self.binary(name, file), body, headers)

    def snapshot(self, name, label):
        self.call("POST", f"{self.binary(name)}/fcr:versions", headers={"Slug": label})

    def set(self, url, value):
        sparql = f'DELETE WHERE {{ <> <{TITLE}> ?old }} ; INSERT DATA {{ <> <{TITLE}> "{value}" }}'
        self.call("PATCH", url, sparql, SPARQL)

    def retitle(self, name, title):
        self.set(self.home(name), title)

    def describe(self, name, text):
        self.set(f"{self.binary(name)}/fcr:metadata", text)

    def open(self, name):
        rule = f"<> <{ACL}mode> <{ACL}Read>; <{ACL}agent> <{PUBLIC}>;"
        rule += f" <{ACL}accessTo> <{self.home(name)}> ."
        for acl in self.values(self.home(name), f"{ACL}accessControl") or [self.home(name)]:
            self.call("POST", acl, rule, TURTLE)

    def close(self, name):
        for permission in self.public_permissions(name):
            self.call("DELETE", permission)

    def delete(self, name):
        self.call("DELETE", self.home(name))

    def eradicate(self, name):
        self.call("DELETE", f"{self.home(name)}/fcr:tombstone")

    def values(self, url, predicate):
        reply = self.session.get(url, headers={"Accept": "application/n-triples"})
        pattern = rf'<{re.escape(predicate)}> [<"]([^>"]*)'
        return re.findall(pattern, reply.text) if reply.status_code == 200 else []

    def public_permissions(self, name):
        lists = self.values(self.home(name), f"{ACL}accessControl")
        permissions = (each for acl in lists for each in self.values(acl, f"{LDP}contains"))
        return [each for each in permissions if PUBLIC in self.values(each, f"{ACL}agent")]

    def title(self, name):
        return "".join(self.values(self.home(name), TITLE)) or None

    def description(self, name):
        return "".join(self.values(f"{self.binary(name)}/fcr:metadata", TITLE)) or None

    def read(self, url):
        """Return the bytes, or else the status."""
        reply = self.session.get(url)
        return reply.content if reply.status_code == 200 else reply.status_code

    def content(self, name, label=None):
        return self.read(self.binary(name) + (f"/fcr:versions/{label}" if label else ""))

    def link(self, name):
        """Return the permanent link that Fedora itself redirects to."""
        bypass = {"Filestore-Gateway": "bypass"}
        return self.session.head(self.binary(name), headers=bypass).headers["Location"]
