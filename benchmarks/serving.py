"""Downloads over loopback, measured by `wrk` with eight connections."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import requests

from benchmarks.measuring import MIB, RUNS, alternate, compare, run
from devtools.fedora import run_fedora
from devtools.nginx import PROGRAM, run_nginx, shipped_site
from devtools.processes import PROJECT, file_server, free_port, local_settings, serving
from filestore import adapter_from_env
from filestore.http.server import THREADS
from filestore.parallel import cores

_UNITS = {"KB": 2**10, "MB": 2**20, "GB": 2**30}


def _bytes_a_second(url: str) -> float:
    command = ["wrk", "-t1", "-c8", "-d3s", "--timeout", "10s", url]
    output = subprocess.check_output(command, text=True)
    rate = re.search(r"Transfer/sec:\s+([\d.]+)(\w+)", output)
    count = re.search(r"Requests/sec:\s+([\d.]+)", output)
    if not rate or not count or "Non-2xx" in output:
        raise RuntimeError(f"{url} did not serve the file:\n{output}")
    size = int(requests.head(url, timeout=60).headers["Content-Length"])
    # Few large downloads end within a run, and a small one is partly headers.
    return float(rate[1]) * _UNITS[rate[2]] if size > MIB else float(count[1]) * size


def _rates(urls: Mapping[str, str], unit: int) -> dict[str, list[float]]:
    """The first round warms the servers up, and is dropped."""
    rounds = [
        {name: _bytes_a_second(url) / unit for name, url in urls.items()} for _ in range(RUNS + 1)
    ]
    return {name: [each[name] for each in rounds[1:]] for name in urls}


def downloads(folder: Path) -> None:
    if not PROGRAM or not shutil.which("wrk"):
        sys.exit("The serving benchmark needs nginx and wrk. Install them.")
    store, port, small = folder / "store", free_port(), os.urandom(16 * 1024)
    app = f"http://127.0.0.1:{port}"
    settings = local_settings(store, port)
    adapter = adapter_from_env(settings)
    page = adapter.deposit("page", small, "page.tif").url.removeprefix(app)
    film = adapter.deposit("film", os.urandom(64 * MIB), "film.mp4").url.removeprefix(app)
    with ExitStack() as servers:
        servers.enter_context(file_server(folder, settings, port))
        nginx = {}
        for name in ("nginx.conf", "nginx-public.conf", "bare"):
            outer = free_port()
            site = (
                f"server {{ listen 127.0.0.1:{outer}; sendfile on;"
                f" location /binaries/ {{ alias {store}/; }} }}"
            )
            if name != "bare":
                site = shipped_site(name, folder / name, store, outer, port)
            nginx[name] = servers.enter_context(run_nginx(site, folder / name, outer))

        address = f"127.0.0.1:{free_port()}"
        gunicorn = [sys.executable, "-m", "gunicorn", "--chdir", PROJECT, "--bind", address]
        gunicorn += ["--workers", cores(), "--threads", THREADS, "benchmarks.bare_flask:app"]
        file = {"FILE": f"{store}{page.removeprefix('/binaries')}"}
        servers.enter_context(serving(gunicorn, f"http://{address}/", folder / "bare.log", file))
        rates = _rates({"ours": app + page, "bare Flask": f"http://{address}/"}, len(small))
        compare("serve 16 KiB, the app", rates, "bare Flask", at_least=0.9, unit="/s")

        rates = _rates(
            {name: url + film for name, url in (nginx | {"the app": app}).items()}, 10**9
        )
        for name in ("nginx.conf", "nginx-public.conf", "the app"):
            pair = {"ours": rates[name], "bare nginx": rates["bare"]}
            target = None if name == "the app" else 0.9  # the app hashes what it sends
            compare(f"serve 64 MiB, {name}", pair, "bare nginx", at_least=target, unit="GB/s")

        binary = servers.enter_context(run_fedora(4, folder / "fedora")).rest + "/page"
        requests.put(binary, small, headers={"Content-Type": "image/tiff"}, timeout=60)
        for _ in range(15):
            _bytes_a_second(binary)  # Java's compiler needs the time
        rates = _rates({"ours": nginx["nginx-public.conf"] + page, "Fedora 4": binary}, len(small))
        compare("serve 16 KiB, nginx-public.conf", rates, "Fedora 4", at_least=5, unit="/s")


def checked_download(folder: Path) -> None:
    """A whole file is hashed as it is sent. All but its first byte goes by sendfile, unhashed."""
    port, size = free_port(), 512 * MIB
    settings = local_settings(folder / "store", port)
    url = adapter_from_env(settings).deposit("film", os.urandom(size), "film.mp4").url
    curl = ("curl", "--silent", "--fail", "--output", os.devnull, url)
    with file_server(folder, settings, port):
        seconds = alternate(
            {"ours": lambda _: run(*curl), "unchecked": lambda _: run(*curl, "--range", "1-")}
        )
    rates = {name: [size / each / 10**9 for each in runs] for name, runs in seconds.items()}
    compare("one download of 512 MiB, checked", rates, "unchecked", unit="GB/s")
