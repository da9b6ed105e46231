import pytest
import requests

from devtools.processes import free_port, gateway, through
from tests.sites import wait_until


class Front:
    """A site whose Fedora has a gateway before it."""

    def __init__(self, site):
        self.site, self.port = site, free_port()
        self.direct = site.settings["FEDORA_URL"]
        self.url = through(self.port, self.direct)
        self.session = site.enter_context(requests.Session())
        self.session.trust_env, self.session.auth = False, site.fedora.auth

    def running(self, *options, **settings):
        options = options or ("--workers", 1)
        return gateway(self.site.folder, self.site.settings | settings, self.port, *options)

    def start(self, *options, **settings):
        return self.site.enter_context(self.running(*options, **settings))

    def settle(self):
        """Wait until the gateway has reconciled every write."""
        wait_until(lambda: not any((self.site.root / ".filestore/dirty").glob("*")))

    @property
    def log(self):
        return (self.site.folder / f"gateway-{self.port}.log").read_text()

    def call(self, method, path, body=None, expect=None, base=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        url = path if path.startswith("http") else (base or self.url) + path
        reply = self.session.request(
            method, url, data=body, headers=headers, allow_redirects=False, timeout=120
        )
        assert reply.status_code == expect if expect else reply.status_code < 300, reply.text[:500]
        return reply

    def put(self, path, body, name="a.bin", mime="image/png", **options):
        disposition = f'attachment; filename="{name}"'
        return self.call(
            "PUT", path, body, Content_Type=mime, Content_Disposition=disposition, **options
        )

    def patch(self, path, sparql, **options):
        kind = "application/sparql-update"
        return self.call(
            "PATCH", f"{path}/fcr:metadata", sparql.encode(), Content_Type=kind, **options
        )

    def file_set(self, name="ab12cd34e"):
        """The path of a binary that is still to be made, in a new FileSet."""
        home = self.site.filler.file_set(name).removeprefix(self.direct)
        return f"{home}/files/{FIRST}"


FIRST = "11111111-1111-4111-8111-111111111111"
SECOND = "22222222-2222-4222-8222-222222222222"
EBUCORE = "http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#"
BOTH = pytest.mark.parametrize("fedora", ["fedora4", "fedora6"], indirect=True)


def setting(name, value):
    """An update as ActiveFedora writes it."""
    triple = f"<> <{EBUCORE}{name}>"
    deletion = f"DELETE {{ {triple} ?x }} WHERE {{ {triple} ?x }}"
    return f'{deletion} ; INSERT {{ {triple} "{value}" }} WHERE {{}}'


def role(name):
    return f"INSERT DATA {{ <> a <http://pcdm.org/use#{name}> }}"


@pytest.fixture
def idle_front(linked):
    return Front(linked)


@pytest.fixture
def front(idle_front):
    idle_front.start()
    return idle_front
