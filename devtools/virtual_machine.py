"""Debian's kernel under qemu, with no network, and with this machine's files read-only."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from devtools.processes import PROJECT


def _kernel() -> Path:
    """Debian's kernel and its modules: unpacked, and not installed."""
    home = PROJECT / ".venv" / "kernel"
    if not list(home.glob("lib/modules/*/modules.dep")):
        needs = subprocess.check_output(["apt-cache", "depends", "linux-image-amd64"], text=True)
        home.mkdir(parents=True, exist_ok=True)
        package = re.findall(r"Depends: (linux-image-\S+)", needs)[0]
        subprocess.run(["apt-get", "download", "-qq", package], cwd=home, check=True)
        for archive in home.glob("*.deb"):
            subprocess.run(["dpkg", "-x", archive, home], check=True)
            archive.unlink()
        if not (home / "lib").exists():
            (home / "lib").symlink_to("usr/lib")
        release = next(home.glob("lib/modules/*")).name
        subprocess.run(["depmod", "-b", home, release], check=True)
    return home


def _initramfs(kernel: Path, scratch: Path, wanted: str, init: str, trial: str) -> Path:
    tree, modules = scratch / "tree", next(kernel.glob("lib/modules/*"))
    for folder in ("bin", "proc", "host"):
        (tree / folder).mkdir(parents=True)
    shutil.copy("/bin/busybox", tree / "bin")
    asking = ["modprobe", "-d", str(kernel), "-S", modules.name, "-aD", *wanted.split()]
    needed = re.findall(r"insmod (\S+)", subprocess.check_output(asking, text=True))
    for path in [*map(Path, needed), modules / "modules.dep"]:
        target = tree / path.relative_to(kernel)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
    (tree / "init").write_text(init)
    (tree / "init").chmod(0o755)
    (tree / "trial").write_text(trial)
    subprocess.run(
        "find . | cpio --quiet -oH newc > ../initramfs", shell=True, cwd=tree, check=True
    )
    return scratch / "initramfs"


def run(
    modules: str, init: str, trial: str, passed: str, *, disks: int = 1, seconds: int = 900
) -> bool:
    """Boot into the script `init`, and say whether the guest printed the line `passed`.

    The guest has these kernel modules, the file /trial, and some empty ext4 disks.
    """
    kernel = _kernel()
    with tempfile.TemporaryDirectory() as name:
        command = ["timeout", str(seconds), "qemu-system-x86_64", "-accel", "tcg", "-nic", "none"]
        command += ["-m", "2048", "-nographic", "-no-reboot"]
        command += ["-append", "console=ttyS0 quiet panic=-1"]
        command += ["-kernel", str(next(kernel.glob("boot/vmlinuz-*")))]
        command += ["-initrd", str(_initramfs(kernel, Path(name), modules, init, trial))]
        for number in range(disks):
            disk = Path(name, f"disk-{number}.img")
            subprocess.run(["mkfs.ext4", "-q", disk, "256M"], check=True, capture_output=True)
            command += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"]
        share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
        has_passed = False
        with subprocess.Popen(
            [*command, "-virtfs", share], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        ) as guest:
            for line in guest.stdout or ():
                print(text := line.decode(errors="replace").rstrip(), flush=True)
                has_passed |= text == passed
    return has_passed
