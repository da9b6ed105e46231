"""A real Fedora on loopback, fetched from Maven. Needs Java 17 and `mvn`."""

import fcntl
import json
import os
import shutil
import subprocess
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from devtools.processes import free_port, serving

RELEASES = {4: "4.7.5", 6: "6.1.0"}
ADMIN = "fedoraAdmin"
_JETTY = "org.eclipse.jetty:jetty-runner:9.4.54.v20240208:jar"
# Fedora 4 was built for a Java that still had these.
_DROPPED_FROM_JAVA = (
    "javax.xml.bind:jaxb-api:2.3.1:jar",
    "com.sun.activation:javax.activation:1.2.0:jar",
)
_SPRING = "http://www.springframework.org/schema/beans"


@dataclass(frozen=True)
class RunningFedora:
    rest: str
    home: Path
    auth: tuple[str, str] | None

    @property
    def binary_directory(self) -> Path:
        return self.home / "fcrepo.binary.directory"

    def settings(self, container: str) -> dict[str, str]:
        user = {"FEDORA_USER": self.auth[0], "FEDORA_PASSWORD": self.auth[1]} if self.auth else {}
        return {"FEDORA_URL": f"{self.rest}/{container}", **user}


def missing_tools() -> list[str]:
    return [tool for tool in ("java", "mvn") if not shutil.which(tool)]


def _artifact(coordinates: str) -> Path:
    _, name, version, kind = coordinates.split(":")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bagit-filestore"
    cache.mkdir(parents=True, exist_ok=True)
    path = cache / f"{name}-{version}.{kind}"
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            fetch = ["mvn", "-q", "-B", "dependency:copy", f"-Dartifact={coordinates}"]
            subprocess.run(
                [*fetch, f"-DoutputDirectory={cache / 'incoming'}"], cwd=cache, check=True
            )
            (cache / "incoming" / path.name).rename(path)
    return path


def _war(major: int) -> Path:
    return _artifact(f"org.fcrepo:fcrepo-webapp:{RELEASES[major]}:war")


def _for_fedora_4(home: Path) -> tuple[dict[str, object], list[object]]:
    # An empty JMS configuration keeps ActiveMQ from listening on every interface.
    (home / "jms.xml").write_text(
        f'<beans xmlns="{_SPRING}" xmlns:i="http://www.w3.org/2001/XMLSchema-instance"'
        f' i:schemaLocation="{_SPRING} {_SPRING}/spring-beans.xsd"/>'
    )
    properties: dict[str, object] = {
        "fcrepo.modeshape.configuration": "classpath:/config/file-simple/repository.json",
        "fcrepo.spring.jms.configuration": (home / "jms.xml").as_uri(),
    }
    return properties, [word for jar in _DROPPED_FROM_JAVA for word in ("--jar", _artifact(jar))]


def _database_in_memory(home: Path) -> str:
    """Fedora 4's own configuration, less the database's file."""
    with zipfile.ZipFile(_war(4)) as war:
        config = json.loads(war.read("WEB-INF/classes/config/file-simple/repository.json"))
    config["storage"]["persistence"] = {"type": "mem"}
    (home / "repository.json").write_text(json.dumps(config))
    return (home / "repository.json").as_uri()


def _for_fedora_6(home: Path) -> tuple[dict[str, object], list[object]]:
    (home / "external.txt").write_text("http://\n")  # any port, since tests choose theirs later
    (home / "accounts.txt").write_text(f"{ADMIN}: {ADMIN},{ADMIN}\n")
    (home / "login.xml").write_text(
        '<!DOCTYPE Configure PUBLIC "-//Jetty//Configure//EN" "http://www.eclipse.org/jetty/configure_9_3.dtd">'
        '<Configure id="Server" class="org.eclipse.jetty.server.Server"><Call name="addBean"><Arg>'
        f'<New class="org.eclipse.jetty.security.HashLoginService"><Arg>fcrepo</Arg>'
        f"<Arg>{home}/accounts.txt</Arg></New>"
        "</Arg></Call></Configure>"
    )
    properties: dict[str, object] = {
        "fcrepo.jms.enabled": "false",
        "fcrepo.external.content.allowed": home / "external.txt",
        "h2.bindAddress": "127.0.0.1",
    }
    return properties, ["--config", home / "login.xml"]


@contextmanager
def run_fedora(
    major: int, home: Path, port: int | None = None, *, in_memory: bool = False
) -> Iterator[RunningFedora]:
    """Its data stays in `home`, so the same repository can be started again.

    Fedora 4's embedded database now and then breaks under concurrent writes to its file, which
    `in_memory` avoids. Binaries are on the disk either way.
    """
    home = home.resolve()
    (home / "tmp").mkdir(parents=True, exist_ok=True)
    port = port or free_port()
    properties, jetty_options = (_for_fedora_4 if major == 4 else _for_fedora_6)(home)
    properties |= {"fcrepo.home": home, "java.io.tmpdir": home / "tmp", "file.encoding": "UTF-8"}
    if in_memory:
        properties["fcrepo.modeshape.configuration"] = _database_in_memory(home)
    command = [
        "java",
        "-Xmx1g",
        *(f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in ("lang", "util")),
        *(f"-D{name}={value}" for name, value in properties.items()),
        "-jar",
        _artifact(_JETTY),
        "--host",
        "127.0.0.1",
        "--port",
        port,
        *jetty_options,
        _war(major),
    ]
    rest = f"http://127.0.0.1:{port}/rest"
    with serving(command, f"{rest}/", home / "fedora.log", patience=300):
        yield RunningFedora(rest, home, (ADMIN, ADMIN) if major == 6 else None)
