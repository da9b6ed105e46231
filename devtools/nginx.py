"""A real nginx on loopback, running one of the files in config/."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from devtools.processes import PROJECT, serving

PROGRAM = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def shipped_site(name: str | Path, folder: Path, store: Path, port: int, app_port: int) -> str:
    """The shipped file, changed only where its comments tell an administrator to change it."""
    site = (PROJECT / "config" / name).read_text()
    for old, new in {
        "/srv/binaries": store,
        "127.0.0.1:8080": f"127.0.0.1:{port}",
        "127.0.0.1:8000": f"127.0.0.1:{app_port}",
        "/var/log/nginx": folder,
        "/var/lib/nginx": folder,
    }.items():
        site = site.replace(old, str(new))
    return site


@contextmanager
def run_nginx(site: str, folder: Path, port: int) -> Iterator[str]:
    folder.mkdir(parents=True, exist_ok=True)
    spools = "".join(
        f"{kind}_temp_path {folder}/{kind};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    user = "user root;" if os.geteuid() == 0 else ""
    (folder / "nginx.conf").write_text(
        f"{user} daemon off; worker_processes auto; pid {folder}/nginx.pid;"
        f" error_log {folder}/main.log;\n"
        f"events {{}}\nhttp {{ access_log off; {spools}\n{site}\n}}\n"
    )
    command = [PROGRAM, "-c", folder / "nginx.conf", "-e", folder / "main.log"]
    with serving(command, f"tcp://127.0.0.1:{port}", folder / "output.log"):
        yield f"http://127.0.0.1:{port}"
