"""Looking at what is on the disk, and harming it, without the product's help."""

import hashlib
import os
import subprocess

import bagit


def objects_in(root):
    return sorted(path for path in root.glob("??/??/??/??/*") if (path / "versions").is_dir())


def validate_versions(directory):
    versions = list((directory / "versions").iterdir())
    for version in versions:
        bagit.Bag(str(version)).validate()
    return len(versions)


def validate_store(root):
    """The `bagit` library must accept every object and every version."""
    directories = objects_in(root)
    assert directories
    for directory in directories:
        bagit.Bag(str(directory)).validate()
        assert validate_versions(directory)
    assert not list((root / ".filestore" / "staging").iterdir())


def files_in(folder):
    return sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and not path.relative_to(folder).parts[0].startswith(".filestore")
    )


def digests_in(folder):
    return {
        str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files_in(folder)
    }


def times_in(folder):
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in files_in(folder)}


def space_used(folder):
    command = ["du", "-sk", "--exclude=.filestore", folder]
    return int(subprocess.check_output(command).split()[0])


def overwrite(path, data):
    """In place, so that every hard link shows it, and with the time put back."""
    before = path.stat()
    path.chmod(0o644)
    path.write_bytes(data)
    path.chmod(before.st_mode)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def flip_bit(path, position=0):
    data = bytearray(path.read_bytes())
    data[position % len(data)] ^= 1
    overwrite(path, data)


def read(store, object_id, *where, **which):
    with store.open(object_id, *where, **which) as file:
        return file.read()


def limit_file_size(process_id, size):
    """Make a process's writes fail beyond this size, as on a full disk."""
    # Not every build of Python has `resource.prlimit`.
    subprocess.run(["prlimit", f"--pid={process_id}", f"--fsize={size}"], check=True)
