"""Build the Containerfile with buildah, and have the image set itself up and serve a deposit.

It needs root, buildah and debootstrap, and no image registry: the base is Debian, made here.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from devtools.processes import PROJECT, free_port

_TRIAL = """
test "$(id -u)" != 0
filestore setup /etc/filestore --container --no-fedora --store /srv/binaries \\
    --replica /mnt/second/binaries --host http://127.0.0.1:{port}/binaries
echo REPOSITORY_FILESTORE_WRITE_CREDENTIALS=depositor >> /etc/filestore/filestore.env
export HEALTH_URL=http://127.0.0.1:{port}/health
healthy() {{ python3 -c "$HEALTH_CHECK" 2>/dev/null; }}
if healthy; then exit 1; fi
filestore serve --port {port} --workers 1 &
trap 'kill $!; wait' EXIT
for attempt in $(seq 60); do healthy && break; sleep 1; done
healthy
python3 - <<'END'
import requests
url, writer = "http://127.0.0.1:{port}", {{"Authorization": "Bearer depositor"}}
named = {{"Content-Disposition": 'attachment; filename="a.txt"'}}
assert requests.put(f"{{url}}/objects/abc", b"a letter", headers=writer | named).status_code == 201
assert requests.get(f"{{url}}/external/abc", headers=writer).content == b"a letter"
assert requests.get(f"{{url}}/external/abc").status_code == 401
END
filestore replicate
filestore audit --all-copies
filestore doctor
"""


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        storage = ["--storage-driver", "vfs", "--root", f"{name}/root", "--runroot", f"{name}/run"]

        def buildah(*words: object) -> str:
            command = ["buildah", *storage, *map(str, words)]
            return subprocess.check_output(command, text=True, timeout=1200).strip()

        base = buildah("from", "scratch")
        buildah("add", "--quiet", base, _debian(), "/")
        buildah("config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", base)
        buildah("commit", "--quiet", "--rm", base, "localhost/base")
        build = ["--isolation", "chroot", "--format", "docker", "--pull-never"]
        build += ["--build-arg", "BASE=localhost/base", *_certificates(scratch)]
        print(buildah("build", *build, "--tag", "bagit-filestore", PROJECT), flush=True)
        image = json.loads(buildah("inspect", "--type", "image", "bagit-filestore"))["Docker"]
        # The two copies share the container's one volume.
        run = ["--isolation", "chroot", "--env", "REPOSITORY_FILESTORE_TRIAL=true"]
        run += ["--env", f"HEALTH_CHECK={image['config']['Healthcheck']['Test'][-1]}"]
        container = buildah("from", "--pull-never", "localhost/bagit-filestore")
        print(buildah("run", *run, container, "sh", "-ec", _TRIAL.format(port=free_port())))
    print("The image was built, and served a deposit.")
    return 0


def _debian() -> Path:
    """A small Debian with Python. It is kept for the next run."""
    home = PROJECT / ".venv" / "debian"
    if not (home / "usr/bin/python3").exists():
        packages = "--include=python3,python3-venv,ca-certificates"
        subprocess.run(["debootstrap", "--variant=minbase", packages, "bookworm", home], check=True)
    return home


def _certificates(scratch: Path) -> list[str]:
    """Options that lend pip the authorities that it trusts here, for the build alone."""
    if not (bundle := os.environ.get("PIP_CERT")):
        return []
    (scratch / "pip.conf").write_text("[global]\ncert = /run/authorities.pem\n")
    mounts = (f"{bundle}:/run/authorities.pem:ro", f"{scratch}/pip.conf:/etc/pip.conf:ro")
    return [word for mount in mounts for word in ("--volume", mount)]


if __name__ == "__main__":
    sys.exit(main())
