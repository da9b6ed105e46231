"""Running the manual's blocks as they are typed, in one shell, with this site's paths and ports."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from devtools.processes import PROJECT, environment

# A reader waits for a server to say that it is up.
WAIT = """
up() { for _ in $(seq 600); do (exec 3<>/dev/tcp/127.0.0.1/$1) 2>/dev/null && return; sleep .1; done; false; }
"""  # noqa: E501


def blocks(page):
    text = (PROJECT / "docs" / page).read_text()
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        yield block if language == "sh" else f"python - <<'BLOCK'\n{block}BLOCK\n"


def run_as_typed(site, script, ports=None, programs=None, **settings):
    """Gives all that it printed. The first command that fails ends it, and the test."""
    ports = {8000: site.port, **(ports or {})}
    script = re.sub(r"(?<=[ =])/(srv|mnt/second)/", rf"{site.folder}/\1/", script)
    script = re.sub(r"(?m)^filestore serve &$", r"\g<0>\nup 8000", script)
    script = re.sub(r"(?m)^filestore gateway --port (\d+) &$", r"\g<0>\nup \1", script)
    script = re.sub(r"\b(8\d\d\d)\b", lambda port: str(ports.get(int(port[1]), port[1])), script)
    for folder in ("srv", "mnt/second"):
        (site.folder / folder).mkdir(parents=True, exist_ok=True)
    path = f"{programs or Path(sys.executable).parent}:{os.environ['PATH']}"
    log = site.folder / "typed.log"
    with log.open("wb") as output:
        shell = subprocess.Popen(
            ["bash", "-c", f"{WAIT}set -exo pipefail\n{script}"],
            env=environment({"PATH": path, "REPOSITORY_FILESTORE_TRIAL": "true", **settings}),
            cwd=site.folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(600)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, log.read_text()[-3000:]
    return log.read_text()
