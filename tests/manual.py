"""Running the manual's blocks as they are typed, in one shell, with this site's paths and ports.

A `python` block is a program. In a `console` block, a command follows `$`, or `#` for root, and
every other line is what it prints, with `...` for whatever is left out.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from devtools.processes import PROJECT, environment

DOCS = PROJECT / "docs"
# A reader waits for a server to say that it is up.
WAIT = """
up() { for _ in $(seq 600); do (exec 3<>/dev/tcp/127.0.0.1/$1) 2>/dev/null && return; sleep .1; done; false; }
"""  # noqa: E501
COMMAND = re.compile(r"^([$#]) ((?:.*\\\n)*.*\n)", re.M)
#: What differs between the manual's site and a test's, and a pattern for each.
VARYING = {
    r"\.\.\.": ".*",
    r"[0-9a-f]{8}-[0-9a-f-]{27}": "[0-9a-f-]{36}",
    r"\d{4}-\d\d-\d\d\S*": r"\d{4}-\d\d-\d\d\S*",
    r"/(?:srv|mnt/second|etc)/[\w/]+": r"/\S+",
    r"ht722h861h": r"\w+",
    r"\b[0-9a-f]{4}(?=\.\.\.)": "[0-9a-f]{4}",
    r"[\d.]+ (?:bytes|[KM]iB)": r"[\d.]+ (?:bytes?|[KM]iB)",
    r"\b\d+\b": r"\d+",
    r"\b(?:object|version|file|disagree)s?\b": "(?:object|version|file|disagree)s?",
}


@dataclass(frozen=True)
class Block:
    """A block's commands as a script, and the lines that the manual says they print."""

    script: str
    output: tuple[str, ...] = ()


def blocks(page):
    """Root's changes to the machine itself, by systemctl, pip or docker, are left out."""
    text = (DOCS / page).read_text()
    for language, block in re.findall(r"```(console|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            yield Block(f"python - <<'BLOCK'\n{block}BLOCK\n")
        elif script := "".join(
            command
            for prompt, command in COMMAND.findall(block)
            if prompt == "$" or command.startswith("filestore")
        ):
            yield Block(script, tuple(COMMAND.sub("", block).splitlines()))


def scripts(page):
    return [block.script for block in blocks(page)]


def not_printed(printed, *pages):
    """Gives the lines of output that the pages show, and that the commands did not print."""

    def pattern(line):
        general = list(VARYING.values())
        either = "|".join(f"({special})" for special in VARYING)
        body = re.sub(
            f"{either}|.",
            lambda found: general[found.lastindex - 1] if found.lastindex else re.escape(found[0]),
            line,
        )
        return rf"(?m)^{body}\s*$"

    shown = (line for page in pages for block in blocks(page) for line in block.output)
    return [line for line in shown if not re.search(pattern(line), printed)]


def run_as_typed(site, script, ports=None, programs=None, **settings):
    """Gives all that it printed. The first command that fails ends it, and the test."""
    ports = {8000: site.port, **(ports or {})}
    script = re.sub(r"(?<=[ =])/(srv|mnt/second|etc)/", rf"{site.folder}/\1/", script)
    script = re.sub(r"(?m)^filestore serve &$", r"\g<0>\nup 8000", script)
    script = re.sub(r"(?m)^filestore gateway --port (\d+) &$", r"\g<0>\nup \1", script)
    script = re.sub(r"\b(8\d\d\d)\b", lambda port: str(ports.get(int(port[1]), port[1])), script)
    for folder in ("srv", "mnt/second", "etc"):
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
