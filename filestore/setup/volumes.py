"""What the kernel says of a directory's volume, and of who may use the directory."""

import os
import pwd
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Mount:
    """One line of the kernel's table of mounts."""

    point: str
    kind: str
    options: frozenset[str]


def nearest_existing(path: str) -> str:
    """Return the path, or the nearest directory above it that exists."""
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def volume_of(path: str) -> int:
    """Return the device that holds a path, or would if it were made."""
    return os.stat(nearest_existing(path)).st_dev


def shares_volume(one: str, other: str) -> bool:
    """Whether two paths are on one volume, or would be."""
    return volume_of(one) == volume_of(other)


def mount_of(path: str, table: str = "/proc/self/mounts") -> Mount | None:
    """Return the mount that holds a path, or None if the kernel does not say."""
    path, mount = os.path.realpath(path), None
    with open(table, encoding="utf-8", errors="surrogateescape") as lines:
        for _, escaped, kind, options, *_ in (line.split(" ") for line in lines):
            point = re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), escaped)
            is_above = point.startswith("/") and os.path.commonpath([point, path]) == point
            if is_above and len(point) >= len(mount.point if mount else ""):
                mount = Mount(point, kind, frozenset(options.split(",")))
    return mount


def account_of(user: str) -> pwd.struct_passwd | None:
    """Return a user's entry, or None if there is no such user."""
    try:
        return pwd.getpwnam(user)
    except KeyError:
        return None


def may_use(account: pwd.struct_passwd, path: str, access: int) -> bool:
    """Whether the modes of a path and of the folders above give a user this access, as os.W_OK."""
    if account.pw_uid == os.geteuid():
        return os.access(path, access)
    path = os.path.realpath(path)
    status, groups = os.stat(path), os.getgrouplist(account.pw_name, account.pw_gid)
    shift = 6 if status.st_uid == account.pw_uid else 3 if status.st_gid in groups else 0
    is_allowed = account.pw_uid == 0 or status.st_mode >> shift & access == access
    return is_allowed and (path == "/" or may_use(account, os.path.dirname(path), os.X_OK))
