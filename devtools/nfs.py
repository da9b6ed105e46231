"""Two NFSv4 clients on one store, in a virtual machine that has no network beyond its loopback.

The guest runs Debian's kernel, sees this machine's files read-only, and exports a disk of its own
to itself. Mounts of versions 4.1 and 4.2 are separate clients, with their own caches and locks.
Needs Debian's qemu-system-x86, busybox-static, cpio, kmod and nfs-kernel-server.
"""

import shlex
import sys

from devtools import virtual_machine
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


def main() -> int:
    trial = _TRIAL.format(project=shlex.quote(str(PROJECT)), python=shlex.quote(sys.executable))
    return int(not virtual_machine.run(_MODULES, _INIT, trial, _PASSED))


if __name__ == "__main__":
    sys.exit(main())
