"""A real Fedora on loopback, fetched from Maven. Needs Java 17 and `mvn`.

Fedora 4.1 and 5 need Java 8, from JAVA8_HOME or else from conda-forge through micromamba.
"""

import fcntl
import json
import os
import re
import shutil
import subprocess
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from devtools.processes import free_port, serving

RELEASES = {4.1: "4.1.1", 4: "4.7.5", 5: "5.0.2", 6: "6.1.0"}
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


@contextmanager
def _cache() -> Iterator[Path]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bagit-filestore"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield cache


def java_8() -> Path | None:
    """None if there is none, and no way to fetch one."""
    with _cache() as cache:
        java = Path(os.environ.get("JAVA8_HOME") or cache / "java8") / "bin" / "java"
        if not java.exists() and shutil.which("micromamba"):
            create = ["micromamba", "create", "-y", "-q", "-p", str(java.parent.parent)]
            subprocess.run([*create, "-c", "conda-forge", "openjdk=8"], check=True)
    return java if java.exists() else None


def _artifact(coordinates: str) -> Path:
    _, name, version, kind = coordinates.split(":")
    with _cache() as cache:
        path = cache / f"{name}-{version}.{kind}"
        if not path.exists():
            fetch = ["mvn", "-q", "-B", "dependency:copy", f"-Dartifact={coordinates}"]
            subprocess.run(
                [*fetch, f"-DoutputDirectory={cache / 'incoming'}"], cwd=cache, check=True
            )
            (cache / "incoming" / path.name).rename(path)
    return path


def _war(major: float) -> Path:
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


def _for_fedora_4_1(home: Path) -> tuple[dict[str, object], list[object]]:
    storage = {
        "fcrepo.modeshape.configuration": "classpath:/config/minimal-default/repository.json"
    }
    return _for_fedora_4(home)[0] | storage, []


def _for_fedora_5(home: Path) -> tuple[dict[str, object], list[object]]:
    # It has one Spring file, so the message broker's beans are cut out of a copy.
    with zipfile.ZipFile(_war(5)) as war:
        beans = war.read("WEB-INF/classes/spring/fcrepo-config.xml").decode()
    for broker in (
        r"<!--.*?-->",
        r'<bean class="org.fcrepo.jms.JMSTopicPublisher">.*?</bean>',
        r'<bean (id="connectionFactory"|name="jmsBroker"|class="org.fcrepo.jms.Default).*?/>',
    ):
        beans = re.sub(broker, "", beans, flags=re.DOTALL)
    (home / "spring.xml").write_text(beans)
    properties, jetty_options = _for_fedora_6(home)
    properties["fcrepo.modeshape.configuration"] = "classpath:/config/file-simple/repository.json"
    properties["fcrepo.spring.configuration"] = (home / "spring.xml").as_uri()
    return properties, jetty_options


def _database_in_memory(home: Path) -> str:
    """Fedora 4's own configuration, less the database's file."""
    with zipfile.ZipFile(_war(4)) as war:
        config = json.loads(war.read("WEB-INF/classes/config/file-simple/repository.json"))
    config["storage"]["persistence"] = {"type": "mem"}
    (home / "repository.json").write_text(json.dumps(config))
    return (home / "repository.json").as_uri()


def _for_fedora_6(home: Path) -> tuple[dict[str, object], list[object]]:
    (home / "external.txt").write_text(f"http://\n{home.as_uri()}/\n")  # tests choose ports later
    users = "".join(f"{name}: {name},fedoraUser\n" for name in ("reader", "writer"))
    (home / "accounts.txt").write_text(f"{ADMIN}: {ADMIN},{ADMIN}\n{users}")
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
    major: float,
    home: Path,
    port: int | None = None,
    *,
    in_memory: bool = False,
    further: Mapping[str, object] | None = None,
) -> Iterator[RunningFedora]:
    """Its data stays in `home`, so the same repository can be started again.

    Fedora 4's embedded database now and then breaks under concurrent writes to its file, which
    `in_memory` avoids. Binaries are on the disk either way. `further` are Java properties.
    """
    home = home.resolve()
    (home / "tmp").mkdir(parents=True, exist_ok=True)
    port = port or free_port()
    set_up = {4.1: _for_fedora_4_1, 4: _for_fedora_4, 5: _for_fedora_5, 6: _for_fedora_6}[major]
    properties, jetty_options = set_up(home)
    properties |= further or {}
    properties |= {"fcrepo.home": home, "java.io.tmpdir": home / "tmp", "file.encoding": "UTF-8"}
    if in_memory:
        properties["fcrepo.modeshape.configuration"] = _database_in_memory(home)
    opens = [f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in ("lang", "util")]
    command = [
        *([java_8()] if major in (4.1, 5) else ["java", *opens]),
        "-Xmx1g",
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
        yield RunningFedora(rest, home, (ADMIN, ADMIN) if major >= 5 else None)
