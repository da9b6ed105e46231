"""Previews of TIFFs that are, or claim to be, enormous: time, memory, and the server meanwhile."""

import struct
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import requests

from benchmarks.measuring import cool, row
from devtools.processes import file_server, free_port, local_settings
from filestore import Store

_MOST_SECONDS, _MOST_MEGABYTES = 10, 500
_ANSWERS = {200: "drawn", 422: "refused"}
_UNCOMPRESSED, _DEFLATE = 1, 8


def _write_tiff(
    path: Path, size: tuple[int, int], strip: bytes, strips: int, compression: int
) -> None:
    """An 8-bit grey TIFF whose strips are all alike."""
    tables = 8 + 2 + 8 * 12 + 4
    data = tables + 8 * strips
    offsets, lengths = (tables, tables + 4 * strips) if strips > 1 else (data, len(strip))
    tags = {256: size[0], 257: size[1], 258: 8, 259: compression, 262: 1, 273: offsets}
    tags |= {278: size[1] // strips, 279: lengths}
    with path.open("wb") as file:
        file.write(struct.pack("<2sHLH", b"II", 42, 8, len(tags)))
        for tag, value in tags.items():
            file.write(struct.pack("<HHLL", tag, 4, strips if tag in (273, 279) else 1, value))
        file.write(bytes(4))
        file.writelines(struct.pack("<L", data + number * len(strip)) for number in range(strips))
        file.write(struct.pack("<L", len(strip)) * strips)
        file.writelines(strip for _ in range(strips))


def _tiffs(path: Path) -> Iterator[str]:
    """Write each in turn, and yield its description."""
    line = bytes(range(256)) * 128
    _write_tiff(path, (2**15, 2**15), line * 8, 2**12, _UNCOMPRESSED)
    yield "a TIFF of 1 GiB"
    _write_tiff(path, (2**15, 2**15), zlib.compress(line * 64), 2**9, _DEFLATE)
    yield "a TIFF of a billion pixels, compressed in strips"
    _write_tiff(path, (40_000, 25_000), zlib.compress(bytes(10**6)), 1, _DEFLATE)
    yield "a TIFF that only claims a billion pixels"


def _peak_megabytes(port: int) -> float:
    """The largest resident size yet of the server on that port, or of any process below it."""
    peak, waiting = 0, list[str]()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"\0--port\0{port}\0".encode() in (process / "cmdline").read_bytes():
                waiting.append(process.name)
    while waiting:
        process = Path("/proc", waiting.pop())
        with suppress(OSError, IndexError):
            peak = max(peak, int((process / "status").read_text().split("VmHWM:")[1].split()[0]))
            for children in process.glob("task/*/children"):
                waiting += children.read_text().split()
    return peak * 1024 / 10**6


def enormous_tiffs(folder: Path) -> None:
    """Ask for each preview from a cold disk, and for a small file again and again meanwhile."""
    root, port = folder / "store", free_port()
    url, store = f"http://127.0.0.1:{port}", Store(root)
    store.deposit("small", b"small", filename="small.txt")
    with file_server(folder, local_settings(root, port), port, "--workers", 1):
        for number, description in enumerate(_tiffs(folder / "master.tif")):
            store.deposit(f"tiff{number}", folder / "master.tif")
            cool(root)
            started, megabytes, slowest = time.perf_counter(), 0.0, 0.0
            with ThreadPoolExecutor(1) as thread:
                asked = thread.submit(
                    requests.get, f"{url}/objects/tiff{number}?preview=", timeout=60
                )
                while not asked.done():
                    other = requests.get(f"{url}/objects/small", timeout=60)
                    other.raise_for_status()
                    slowest = max(slowest, other.elapsed.total_seconds())
                    megabytes = max(megabytes, _peak_megabytes(port))
                    time.sleep(0.02)
            seconds, status = time.perf_counter() - started, asked.result().status_code
            is_met = seconds <= _MOST_SECONDS and megabytes <= _MOST_MEGABYTES
            row(
                f"preview: {description}",
                f"{_ANSWERS[status]} in {seconds:.1f} s, {megabytes:.0f} MB",
                "the slowest other page",
                f"{1000 * slowest:.0f} ms",
                "",
                f"at most {_MOST_SECONDS} s, {_MOST_MEGABYTES} MB",
                "met" if is_met else "missed",
            )
