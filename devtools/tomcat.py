"""A real Fedora 4.7.5 under Tomcat 9 on loopback, as most sites run it. Needs Java 8 and `mvn`."""

import re
import shutil
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from devtools import fedora
from devtools.processes import PROJECT, free_port, serving

_RELEASE = "9.0.98"


def valve_in_manual() -> str:
    """The RemoteIpValve, exactly as docs/gateway.md gives it."""
    manual = (PROJECT / "docs" / "gateway.md").read_text()
    return str(re.findall(r"```xml\n(.*?RemoteIpValve.*?)```", manual, re.DOTALL)[0])


@contextmanager
def run_tomcat(java: Path, home: Path, valves: str) -> Iterator[fedora.RunningFedora]:
    """Run it with these valves in its `Host`. Its log is `fedora.log` in `home`."""
    (home / "tmp").mkdir(parents=True)
    with tarfile.open(fedora._artifact(f"org.apache.tomcat:tomcat:{_RELEASE}:tar.gz")) as archive:
        archive.extractall(home, filter="data")
    tomcat, port = home / f"apache-tomcat-{_RELEASE}", free_port()
    (tomcat / "apps").mkdir()
    shutil.copy(fedora._war(4), tomcat / "apps" / "ROOT.war")
    (tomcat / "conf" / "server.xml").write_text(
        f'<Server port="-1"><Service name="Catalina"><Connector address="127.0.0.1" port="{port}"/>'
        '<Engine name="Catalina" defaultHost="localhost"><Host name="localhost" appBase="apps">'
        f"{valves}</Host></Engine></Service></Server>"
    )
    properties = fedora._for_fedora_4(home)[0] | {
        "fcrepo.modeshape.configuration": fedora._database_in_memory(home),
        "fcrepo.home": home,
        "catalina.home": tomcat,
        "java.io.tmpdir": home / "tmp",
        "file.encoding": "UTF-8",
    }
    command = [
        *(java, "-Xmx1g", "-cp", f"{tomcat}/bin/bootstrap.jar:{tomcat}/bin/tomcat-juli.jar"),
        *(f"-D{name}={value}" for name, value in properties.items()),
        *("org.apache.catalina.startup.Bootstrap", "start"),
    ]
    rest = f"http://127.0.0.1:{port}/rest"
    with serving(command, f"tcp://127.0.0.1:{port}", home / "fedora.log", patience=300):
        yield fedora.RunningFedora(rest, home, None)
