"""Two NFSv4 clients on one store, in a virtual machine that has no network beyond its loopback.

The guest runs Debian's kernel, sees this machine's files read-only, and exports a disk of its own
to itself. Mounts of versions 4.1 and 4.2 are separate clients, with their own caches and locks.
Needs Debian's qemu-system-x86, busybox-static, cpio, kmod and nfs-kernel-server.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from devtools.processes import PROJECT

_MODULES = "virtio_pci virtio_blk 9pnet_virtio 9p crc32c_generic ext4 nfsd nfsv4"
_PASSED = "the NFS trial passed"
_INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc
modprobe -a {_MODULES}
mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 host /host
mount -t devtmpfs dev /host/dev
mount -t proc proc /host/proc
for folder in /run /mnt /var/lib/nfs /dev/shm; do
    mkdir -p /host$folder; mount -t tmpfs scratch /host$folder
done
ip link set lo up
cp /trial /host/run/trial
chroot /host /bin/sh -e /run/trial && echo {_PASSED}
poweroff -f
"""
_TRIAL = """
export PATH=/usr/sbin:/usr/bin TMPDIR=/run PYTHONDONTWRITEBYTECODE=1 PYTHONUTF8=1
mkdir /mnt/export /mnt/a /mnt/b /var/lib/nfs/v4recovery
touch /var/lib/nfs/etab /var/lib/nfs/rmtab
mount /dev/vda /mnt/export
mount -t nfsd nfsd /proc/fs/nfsd
exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0 127.0.0.1:/mnt/export
rpc.mountd -N 2 -N 3
rpc.nfsd -N 3 --grace-time 10 --host 127.0.0.1
mount -t nfs -o vers=4.2,nosharecache 127.0.0.1:/ /mnt/a
mount -t nfs -o vers=4.1,nosharecache 127.0.0.1:/ /mnt/b
grep ' nfs4 ' /proc/mounts
cd {project}
{python} -m devtools.two_clients /mnt/a /mnt/b 2>/run/errors || {{ cat /run/errors; false; }}
"""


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


def _initramfs(kernel: Path, scratch: Path) -> Path:
    tree, modules = scratch / "tree", next(kernel.glob("lib/modules/*"))
    for folder in ("bin", "proc", "host"):
        (tree / folder).mkdir(parents=True)
    shutil.copy("/bin/busybox", tree / "bin")
    asking = ["modprobe", "-d", str(kernel), "-S", modules.name, "-aD", *_MODULES.split()]
    needed = re.findall(r"insmod (\S+)", subprocess.check_output(asking, text=True))
    for path in [*map(Path, needed), modules / "modules.dep"]:
        target = tree / path.relative_to(kernel)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
    (tree / "init").write_text(_INIT)
    (tree / "init").chmod(0o755)
    places = {"project": shlex.quote(str(PROJECT)), "python": shlex.quote(sys.executable)}
    (tree / "trial").write_text(_TRIAL.format(**places))
    subprocess.run(
        "find . | cpio --quiet -oH newc > ../initramfs", shell=True, cwd=tree, check=True
    )
    return scratch / "initramfs"


def main() -> int:
    kernel = _kernel()
    with tempfile.TemporaryDirectory() as name:
        disk = Path(name, "disk.img")
        subprocess.run(["mkfs.ext4", "-q", disk, "256M"], check=True, capture_output=True)
        command = [
            "timeout",
            "900",
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-nic",
            "none",
            "-m",
            "1024",
        ]
        command += ["-nographic", "-no-reboot", "-append", "console=ttyS0 quiet panic=-1"]
        command += ["-kernel", str(next(kernel.glob("boot/vmlinuz-*")))]
        command += ["-initrd", str(_initramfs(kernel, Path(name)))]
        command += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"]
        share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
        passed = False
        with subprocess.Popen(
            [*command, "-virtfs", share], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        ) as guest:
            for line in guest.stdout or ():
                print(text := line.decode(errors="replace").rstrip(), flush=True)
                passed |= text == _PASSED
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
