"""Checks of the systemd units, on a machine where systemd runs."""

import os
import subprocess
from collections.abc import Iterator

from filestore.inputs.config import Settings
from filestore.setup.doctor.verdicts import FAILED, NOTE, OK, UNKNOWN, Verdict
from filestore.setup.next_steps import permission_commands, units_to_start

_JOBS = ("filestore-audit.service", "filestore-metadata.service")
_PROPERTIES = "Id,LoadState,ActiveState,UnitFileState,User,EnvironmentFiles"
# Sites that were set up by hand may do without these, and a socket starts its own service.
_OPTIONAL = (".socket", "-follow.service", "-doctor.timer")
Unit = dict[str, str]


def check_units(settings: Settings, settings_file: str, *, has_fedora: bool) -> Iterator[Verdict]:
    """Check that the units run, start at boot, have not failed, and may reach their files."""
    if not os.path.isdir("/run/systemd/system"):
        return
    expected = units_to_start(has_fedora=has_fedora)
    command = ["systemctl", "show", f"--property={_PROPERTIES}", *expected, *_JOBS]
    try:
        completed = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    except subprocess.SubprocessError:
        fix = "Try `systemctl status` as this user. Any user but root needs D-Bus to be running."
        yield Verdict("units", UNKNOWN, "systemd does not answer.", fix)
        return
    units = [
        dict(line.partition("=")[::2] for line in block.splitlines())
        for block in completed.stdout.strip().split("\n\n")
    ]
    path = os.path.abspath(settings_file)
    if not any(unit.get("EnvironmentFiles", "").startswith(f"{path} (") for unit in units):
        fix = (
            "Unless you run the servers in another way, install those that `filestore setup` wrote."
        )
        yield Verdict("units", NOTE, f"No installed unit reads {path}.", fix)
        return
    verdicts = [
        verdict for unit in units if (verdict := _judge(unit, is_wanted=unit["Id"] in expected))
    ]
    for user in {unit.get("User") for unit in units} - {None, ""}:
        if commands := list(permission_commands(settings, path, str(user))):
            message = f"The units' user, {user}, lacks permission."
            verdicts.append(Verdict("units", FAILED, message, f"Run `{'; '.join(commands)}`."))
    yield from verdicts or [Verdict("units", OK, "Each unit runs, and starts at boot.")]


def _judge(unit: Unit, *, is_wanted: bool) -> Verdict | None:
    name = unit["Id"]
    if unit["ActiveState"] == "failed":
        fix = f"`journalctl -u {name}` has the cause. Fix it, then run `systemctl restart {name}`."
        return Verdict("units", FAILED, f"{name} has failed.", fix)
    if not is_wanted or (unit["ActiveState"], unit["UnitFileState"]) == ("active", "enabled"):
        return None
    is_left_out = name.endswith(_OPTIONAL) and unit["UnitFileState"] != "enabled"
    fault = "does not start at boot" if unit["ActiveState"] == "active" else "is not running"
    fix = f"Run `systemctl enable --now {name}`."
    return Verdict("units", NOTE if is_left_out else FAILED, f"{name} {fault}.", fix)
