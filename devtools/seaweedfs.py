"""SeaweedFS as a real S3 server on loopback. It is installed from conda-forge on first use."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from devtools.processes import PROJECT, free_port, serving

KEY = "testing"


def installed() -> str:
    home = PROJECT / ".venv" / "seaweedfs"
    if found := shutil.which("weed") or shutil.which(home / "bin" / "weed"):
        return str(found)
    if not shutil.which("micromamba"):
        raise RuntimeError("Put SeaweedFS's `weed` on the PATH, or micromamba to install it with.")
    command = ["micromamba", "create", "-qy", "-p", str(home), "-c", "conda-forge", "seaweedfs"]
    subprocess.run(command, check=True)
    return str(home / "bin" / "weed")


@contextmanager
def seaweedfs(folder: Path) -> Iterator[str]:
    credentials = [{"accessKey": KEY, "secretKey": KEY}]
    identity = {"name": KEY, "credentials": credentials, "actions": ["Admin", "Read", "Write"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = {name: free_port() for name in ("master", "volume", "filer", "s3")}
    command = [installed(), "server", "-s3", f"-dir={folder}", f"-s3.config={folder}/s3.json"]
    command += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    # Each bucket takes volumes of its own, and each test a bucket.
    command += ["-volume.max=10000", "-master.volumeSizeLimitMB=64", "-s3.port.iceberg=0"]
    for name, port in ports.items():
        command += [f"-{name}.port={port}", f"-{name}.port.grpc={free_port()}"]
    url = f"http://127.0.0.1:{ports['s3']}"
    with serving(command, url, folder / "seaweedfs.log"):
        yield url
