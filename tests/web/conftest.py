import os
import sys

import pytest
from playwright.sync_api import sync_playwright

from devtools.nginx import run_nginx, shipped_site
from devtools.processes import PROJECT, free_port, serving
from tests.sites import Site


def start_front(site, front, program):
    """Serve the site at its URL: with gunicorn's shipped file alone, or behind a shipped nginx."""
    if front == "gunicorn":
        config, address = PROJECT / "config/gunicorn.conf.py", f"127.0.0.1:{site.port}"
        command = [sys.executable, "-m", "gunicorn", "--config", config, "--bind", address]
        site.enter_context(serving(command, site.url, site.folder / "serve.log", site.settings))
        return
    program("nginx")
    outer, site.port, folder = site.port, free_port(), site.folder / "nginx"
    site.serve("--workers", 1, "--access-log")
    text = shipped_site(front, folder, site.root, outer, site.port)
    site.enter_context(run_nginx(text, folder, outer))


@pytest.fixture(scope="module", params=["gunicorn", "nginx.conf", "nginx-public.conf"])
def front(request):
    return request.param


@pytest.fixture(scope="module")
def served(front, program, tmp_path_factory):
    with Site(tmp_path_factory.mktemp("served")) as site:
        site.settings |= {
            "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "write-token,ada:lovelace",
            "REPOSITORY_FILESTORE_MAX_UPLOAD": "3MiB",
            "REPOSITORY_FILESTORE_CORS_ORIGINS": "https://viewer.example.org",
        }
        site.filestore("init")
        start_front(site, front, program)
        yield site


@pytest.fixture
def page(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"),
            chromium_sandbox=os.geteuid() != 0,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        yield browser.new_page()
        browser.close()
