"""Run fuzz targets side by side. Exits 1 if any meets a traceback, a hang or too much memory."""

import argparse
import gc
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import FunctionType

_HANG_SECONDS = 60
_MEGABYTES = 1024
_LONGEST_INPUT = 8192
_BAGS = ["filestore.exchange.validation", "filestore.exchange.tag_files", "bagit"]
_ARCHIVES = [f"filestore.exchange.{name}" for name in ("archives", "tar_reader", "zip_reader")]
_FOXML = [f"migrate.sources.foxml{part}" for part in ("", "_files", "_objects", "_metadata")]
_BACKUP = [f"migrate.sources.{name}" for name in ("backup", "backup_rdf", "modeshape")]
#: The modules whose coverage guides each target. To instrument all would take many seconds.
GUIDED_BY = {
    "manifests": _BAGS,
    "bag-info": _BAGS,
    "id-lists": ["filestore.inputs.idlists", "filestore.text"],
    "settings": ["filestore.inputs.config", "filestore.inputs.envfiles", "dotenv.parser"],
    "profiles": [
        "filestore.inputs.jsonfiles",
        "filestore.exchange.profiles",
        "filestore.exchange.conformance",
    ],
    "archives": _ARCHIVES,
    "foxml": _FOXML,
    "backup": _BACKUP,
    "boar": ["migrate.sources.boar"],
    "n-triples": ["filestore.reconcile.metadata.ntriples"],
    "gateway-graphs": ["filestore.gateway.graphs"],
    "gateway-paths": ["filestore.gateway.targets", "filestore.fedora.paths"],
    "gateway-updates": ["filestore.gateway.updates"],
}


def fuzz_one(name: str, place: Path, seconds: int) -> None:
    import atheris

    from fuzz.targets import TARGETS

    # atheris's import hook takes only whole packages.
    for each in gc.get_objects():
        if type(each) is FunctionType and each.__module__ in GUIDED_BY[name]:
            atheris.instrument_func(each)
    target, corpus = TARGETS[name], place / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-timeout={_HANG_SECONDS}", "-print_final_stats=1"]
    flags += [f"-rss_limit_mb={_MEGABYTES}", f"-max_len={_LONGEST_INPUT}"]
    atheris.Setup([sys.argv[0], *flags, f"-artifact_prefix={place}/", str(corpus)], target.run)
    atheris.Fuzz()


def fuzz_all(names: list[str], folder: Path, seconds: int) -> bool:
    running = {}
    for name in names:
        (folder / name).mkdir(parents=True, exist_ok=True)
        words = ["-m", "fuzz", name, "--here", f"--seconds={seconds}", f"--out={folder}"]
        with open(folder / name / "log", "wb") as log:
            running[name] = subprocess.Popen([sys.executable, *words], stdout=log, stderr=log)
    for name, process in running.items():
        verdict = f"FAILED: see {folder / name}" if process.wait() else "ok"
        log_text = (folder / name / "log").read_text(errors="replace")
        runs = re.search(r"number_of_executed_units: (\d+)", log_text)
        print(f"{name:18} {int(runs[1]) if runs else 0:>10,} executions  {verdict}")
    return not any(process.returncode for process in running.values())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TARGET", help="default: all")
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--out", type=Path, help="for logs, corpora and findings; may be reused")
    parser.add_argument("--here", action="store_true", help="run one target in this process")
    given = parser.parse_args()
    folder = given.out or Path(tempfile.mkdtemp(prefix="fuzz-"))
    if given.here:
        fuzz_one(given.names[0], folder / given.names[0], given.seconds)
        return
    if unknown := set(given.names) - GUIDED_BY.keys():
        parser.error(f"there is no target {min(unknown)}; there are {', '.join(GUIDED_BY)}")
    sys.exit(not fuzz_all(given.names or list(GUIDED_BY), folder, given.seconds))


if __name__ == "__main__":
    main()
