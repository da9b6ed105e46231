"""Input past each limit, and the growth of the time just below it: `python -m benchmarks.limits`.

Times are the processor's, so that other work on the machine does not count.
"""

import gc
import gzip
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from devtools.processes import FILESTORE, environment
from filestore import Store, limits
from filestore.bag.names import DiskPaths
from filestore.errors import FilestoreError
from filestore.exchange import archives, profiles, validation
from filestore.inputs.config import load_settings
from filestore.inputs.idlists import read_ids
from filestore.inputs.jsonfiles import read_json_object

_MOST_MEMORY, _MOST_SECONDS = 500 * 10**6, 10
_DECLARATION = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
Maker = Callable[[int], bytes]


def _metadata(size: int) -> bytes:
    return json.dumps({"words": ["abcdef"] * (size // 10 - 2)}).encode()


def _ids(count: int) -> bytes:
    return b"".join(b"page%d\n" % number for number in range(count))


def _profile(size: int) -> bytes:
    tags = {f"Tag-{number:06}": {"required": True} for number in range(size // 34 - 3)}
    about = {"BagIt-Profile-Identifier": "urn:p"}
    return json.dumps({"BagIt-Profile-Info": about, "Bag-Info": tags}).encode()


def _zip(files: dict[str, bytes], method: int = zipfile.ZIP_DEFLATED) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def _zip_list(count: int) -> bytes:
    """One entry, listed so many times."""
    sound = _zip({"a/": b""})
    start, end = sound.index(b"PK\1\2"), sound.index(b"PK\5\6")
    listing = sound[start:end] * count
    size = len(listing).to_bytes(4, "little")
    return sound[:start] + listing + sound[end : end + 12] + size + sound[end + 16 :]


def _tar_header(size: int) -> bytes:
    info = tarfile.TarInfo("a")
    info.pax_headers = {"comment": "x" * (size - 20)}
    return gzip.compress(info.tobuf() + bytes(1024))


def _validate(path: str) -> None:
    with archives.as_directory(path, 2**40, print) as directory:
        validation.validate(directory)


def _set_metadata(path: str) -> None:
    with Store(tempfile.mkdtemp(dir=os.path.dirname(path))).change("a") as change:
        change.set_metadata(read_json_object(path, limits.METADATA))


def _set_members(path: str) -> None:
    with Store(tempfile.mkdtemp(dir=os.path.dirname(path))).change("a") as change:
        change.set_members(list(read_ids(path)))


def _assign_names(path: str) -> None:
    paths = DiskPaths("data")
    for number in range(os.path.getsize(path)):
        paths.assign([f"{'n' * 300}{number}"])


def _spaces(start: bytes, size: int) -> bytes:
    return start.ljust(size - 1) + b"0"


def _settings(size: int) -> bytes:
    return b"A=b\n" * (size // 4)


def _setting(size: int) -> bytes:
    return b"A=" + _spaces(b"b", 200) * (size // 200)


def _nested(depth: int) -> bytes:
    return b'{"a":' * depth + b"0" + b"}" * depth


def _tag_file(name: str, start: bytes, size: int) -> bytes:
    return _zip({"bagit.txt": _DECLARATION, name: _spaces(start, size)})


def _zeros(size: int) -> bytes:
    return _zip({"a": bytes(size)}, zipfile.ZIP_BZIP2)


# What reads such a file, and the command that does.
Reader = tuple[Callable[[str], object] | None, str | None]
_METADATA: Reader = _set_metadata, "metadata a --set"
_MEMBERS: Reader = _set_members, "members a --set"
_SETTINGS: Reader = partial(load_settings, {}), "ls --env-file"
_ARCHIVE: Reader = _validate, "validate"
# By name: the most that is taken, and what makes a file of a given measure.
_CASES: dict[str, tuple[int, Maker, Reader]] = {
    "metadata": (limits.METADATA.most, _metadata, _METADATA),
    "nesting": (limits.METADATA_DEPTH.most, _nested, _METADATA),
    "members": (limits.MEMBERS.most, _ids, _MEMBERS),
    "id": (limits.ID.most, lambda size: b"i" * size, _MEMBERS),
    "line of a list": (limits.LINE.most, partial(_spaces, b""), _MEMBERS),
    "spreadsheet": (limits.SPREADSHEET.most, b"PK\3\4".ljust, (None, _MEMBERS[1])),
    "env file": (limits.SETTINGS.most, _settings, _SETTINGS),
    "line of settings": (limits.SETTING.most, _setting, _SETTINGS),
    "profile": (limits.PROFILE.most, _profile, (profiles.read_profile, "validate . --profile")),
    "bag-info": (limits.TAG_FILE.most, partial(_tag_file, "bag-info.txt", b"A: b"), _ARCHIVE),
    "line of a manifest": (limits.LINE.most, partial(_tag_file, "manifest-md5.txt", b""), _ARCHIVE),
    "zip entries": (limits.ZIP_ENTRIES.most, _zip_list, _ARCHIVE),
    "expansion": (2**26, _zeros, _ARCHIVE),
    "tar header": (limits.TAR_HEADER.most, _tar_header, _ARCHIVE),
    "names that clash": (20_000, bytes, (_assign_names, None)),
}


def _seconds(read: Callable[[str], object], path: Path, times: int) -> float:
    started = time.process_time()
    for _ in range(times):
        with suppress(FilestoreError):
            read(str(path))
    return (time.process_time() - started) / times


def _growth(read: Callable[[str], object], folder: Path, make: Maker, most: int) -> str:
    """The tenth is read ten times over, so that both samples are as long, and as disturbed."""
    small, large = folder / "tenth", folder / "whole"
    small.write_bytes(make(most // 10))
    large.write_bytes(make(most))
    rounds = [(_seconds(read, small, 10), _seconds(read, large, 1)) for _ in range(3)]
    tenth, whole = map(min, zip(*rounds, strict=True))
    return f"{whole / tenth:5.1f} times, to {whole:.3f} s"


def _cap() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))


def _refusal(words: str, path: Path, data: bytes) -> str:
    path.write_bytes(data)
    ended = subprocess.run(
        [*FILESTORE, *words.split(), str(path)],
        env=environment({"REPOSITORY_FILESTORE": path.parent / "store"}),
        preexec_fn=_cap,
        capture_output=True,
        text=True,
    )
    is_clear = ended.returncode == 2 and ended.stderr.count("\n") == 1 and "limit" in ended.stderr
    return "refused in one line" if is_clear else f"NOT REFUSED: {ended.stderr[-200:]!r}"


def main() -> None:
    gc.set_threshold(50_000)  # as the commands do
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        for name, (most, make, (read, words)) in _CASES.items():
            if sys.argv[1:] and name not in sys.argv[1:]:
                continue
            past = _refusal(words, path, make(most * 3 // 2)) if words else "no limit"
            growth = _growth(read, path.parent, make, most) if read else ""
            print(f"{name:20} {past:20} {growth}", flush=True)


if __name__ == "__main__":
    main()
