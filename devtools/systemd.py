"""The units that `filestore setup` writes, under a real systemd in a virtual machine.

The guest has no network beyond its loopback. Its root is this machine's, read-only, under a layer
in memory. It needs what devtools/nfs.py needs, systemd and D-Bus.
"""

import shlex
import subprocess
import sys
from pathlib import Path

from devtools import virtual_machine
from devtools.processes import PROJECT

_MODULES = "virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4 overlay"
_PASSED = "the systemd trial passed"
_INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc
modprobe -a {_MODULES}
mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
mkdir /layer /new
mount -t tmpfs layer /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /new
# None of this machine's own services or mounts is started.
mount -t tmpfs units /new/etc/systemd/system
rm -f /new/etc/fstab /new/.dockerenv
# This unit would empty the guest's /tmp, which stalls the boot, and the project may lie there.
ln -s /dev/null /new/etc/systemd/system/systemd-tmpfiles-setup.service
cp /trial /new/etc/systemd/system/trial.service
echo '[Unit]' > /new/etc/systemd/system/sysinit.target
echo 'Wants=systemd-journald.service' >> /new/etc/systemd/system/sysinit.target
exec switch_root /new /lib/systemd/systemd --unit=trial.service --show-status=false
"""
_TRIAL = """[Unit]
# Users other than root reach systemd through the bus, as the doctor's unit does.
Wants=dbus.socket
After=dbus.socket
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=oneshot
WorkingDirectory={project}
ExecStart=/usr/bin/mkdir -p /opt/filestore
ExecStart=/usr/bin/mount --bind {installed} /opt/filestore
ExecStart=/opt/filestore/bin/python -u -m devtools.under_systemd
ExecStart=/bin/echo {passed}
StandardOutput=tty
TTYPath=/dev/console
"""


def _install() -> Path:
    """Install the package for Debian's Python, in a folder that the guest has at /opt/filestore."""
    home = PROJECT / ".venv" / "guest"
    subprocess.run(["/usr/bin/python3", "-m", "venv", "--without-pip", home], check=True)
    pip = [sys.executable, "-m", "pip", "--python", str(home / "bin/python")]
    subprocess.run([*pip, "install", "--quiet", f"{PROJECT}[notify]"], check=True)
    for program in home.glob("bin/filestore*"):
        program.write_text(program.read_text().replace(str(home), "/opt/filestore"))
    return home


def main() -> int:
    trial = _TRIAL.format(project=PROJECT, installed=shlex.quote(str(_install())), passed=_PASSED)
    return int(not virtual_machine.run(_MODULES, _INIT, trial, _PASSED, disks=2, seconds=1500))


if __name__ == "__main__":
    sys.exit(main())
