"""nginx with TLS, then the gateway, then Fedora under a real Tomcat, set up as the manual says."""

import subprocess

import pytest
import requests

from devtools.fedora import java_8
from devtools.nginx import run_nginx, shipped_site
from devtools.processes import free_port
from devtools.replay import HYRAX, SUFIA, replay
from devtools.tomcat import run_tomcat, valve_in_manual
from tests.gateway.conftest import Front

CLIENT_ONLY = (
    '<Valve className="org.apache.catalina.valves.RemoteAddrValve" deny="192\\.0\\.2\\.7"/>'
)


@pytest.mark.long
def test_the_recordings_match_over_tls_and_tomcat_sees_the_client(site, program, start_fedora):
    java = java_8() or pytest.skip("Fedora 4 under Tomcat needs Java 8")
    valves = valve_in_manual() + CLIENT_ONLY
    site.fedora = site.enter_context(run_tomcat(java, site.folder / "tomcat", valves))
    assert requests.get(site.fedora.rest, timeout=300).ok
    site.settings |= site.fedora.settings("prod")
    site.filestore("init")
    site.serve()
    front = Front(site)
    front.start()

    key, certificate = site.folder / "fedora.key", site.folder / "fedora.pem"
    make = (
        "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    )
    command = [program("openssl"), *make.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    program("nginx")
    port, folder = free_port(), site.folder / "nginx"
    form = shipped_site("nginx-gateway.conf", folder, site.root, port, 0)
    for old, new in {
        "127.0.0.1:8082": f"127.0.0.1:{front.port}",
        f"listen 127.0.0.1:{port};": f"listen 127.0.0.1:{port} ssl;",
        "#ssl_": "ssl_",
        "/etc/ssl/certs": str(site.folder),
        "/etc/ssl/private": str(site.folder),
    }.items():
        form = form.replace(old, new)
    url = f"https://127.0.0.1:{port}/rest/prod"
    with run_nginx(form, folder, port):
        scores = [
            replay(SUFIA, url, authority=certificate),
            replay(HYRAX, f"{url}/hyrax", authority=certificate),
        ]
        assert f"<{url}>" in requests.get(url, verify=certificate).text
    assert [(score.wrong[:5], score.right) for score in scores] == [([], 1906), ([], 483)]
    # As from a client at that address, by way of a proxy on this machine.
    front.call("GET", "", expect=403, X_Forwarded_For="192.0.2.7")
    site.migrate("verify")
    assert "Checksum Mismatch" not in (site.fedora.home / "fedora.log").read_text()
