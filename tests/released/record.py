"""Has a release write the files that these tests hold later ones to.

    python -m tests.released.record CHECKOUT COMMIT

Each file's name ends in the commit that wrote it. Never record one again with later code: a later
release gets files of its own.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import requests

from devtools.fedora import run_fedora
from devtools.processes import free_port, serving
from tests.proxy import behind_proxy
from tests.released import installation, tour
from tests.sites import Site


class ReleasedSite(Site):
    def __init__(self, folder, checkout):
        super().__init__(folder)
        self.settings["PYTHONPATH"] = checkout

    def start(self, program, *words, **options):
        return super().start(program, *words, PYTHONPATH=self.settings["PYTHONPATH"], **options)

    def link(self, fedora, container):
        self.attach(fedora, container)
        self.filestore("init")
        self.serve()


def record_answers(folder, checkout, release, fedora):
    answers = {}
    for part in (*tour.WITHOUT_FEDORA, *tour.WITH_FEDORA):
        with ReleasedSite(folder / part.__name__, checkout) as site:
            if part not in tour.WITHOUT_FEDORA:
                site.link(fedora, part.__name__)
            part(taken := tour.Tour(site))
            answers[part.__name__] = taken.answers
    Path(__file__).with_name(f"answers-{release}.json").write_text(
        json.dumps(answers, indent=0) + "\n"
    )


def fill(site):
    for object_id, bodies in installation.MIGRATED.items():
        site.filler.versions(*bodies, file_set=site.filler.file_set(object_id))
    site.migrate("run", installation.RELINKED, "--with-metadata")
    # Cut off when the first snapshot has been deleted and is not yet made again.
    proxy = behind_proxy(site)
    proxy.fault = lambda method, path: (
        403 if any(call[0] == "DELETE" for call in proxy.calls[:-1]) else None
    )
    site.migrate("run", installation.HALF_RELINKED, expect=1)
    for object_id, bodies in installation.DEPOSITED.items():
        for body in bodies:
            site.write("résumé.txt", body)
            site.filestore("put", object_id, "résumé.txt", "--author", "archivist")
    site.filestore("rm", installation.WITHDRAWN, "--author", "archivist")
    site.filestore("replicate")
    site.filestore("purge", installation.PURGED, "--replicas", "--yes", "--author", "archivist")
    site.filestore("audit")


def record_installation(folder, checkout, release, fedora):
    port, bucket = free_port(), installation.BUCKET
    s3 = f"http://127.0.0.1:{port}"
    moto = [sys.executable, "-m", "moto.server", "-p", port, "-H", "127.0.0.1"]
    with serving(moto, s3, folder / "moto.log"), ReleasedSite(folder / "site", checkout) as site:
        requests.put(f"{s3}/archive").raise_for_status()
        replica = site.folder / "replica"
        site.settings |= {
            "REPOSITORY_FILESTORE_REPLICAS": f"{replica},{bucket}",
            "AWS_ENDPOINT_URL": s3,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        site.link(fedora, "prod")
        fill(site)
        files = installation.bucket_client(site.settings)
        files.get(bucket, str(site.folder / "bucket"), recursive=True)
        (site.folder / "backup").mkdir()
        requests.post(f"{fedora.rest}/fcr:backup", str(site.folder / "backup")).raise_for_status()
    installation.rename_replicas(site.root, {str(replica): installation.DIRECTORY})
    witness = {"host": site.url, "states": [vars(state) for state in site.filler.states]}
    site.write("witness.json", json.dumps(witness, indent=1).encode())
    hide_temporary_folder(site.folder)
    with tarfile.open(installation.archive_of(release), "w:gz") as tar:
        for name in ("store", "replica", "bucket", "backup", "witness.json"):
            tar.add(site.folder / name, name, filter=_ownerless)


def hide_temporary_folder(folder):
    """Take the recording machine's path out of the history, keeping every length and offset."""
    start = tempfile.gettempdir().encode() + b"/"
    for path in [
        *folder.glob("*/.filestore-records/*/*"),
        *folder.glob("*/.filestore/migration.*"),
    ]:
        data = path.read_bytes()
        path.chmod(0o644)
        path.write_bytes(data.replace(start, b"/" + b"x" * (len(start) - 2) + b"/"))


def _ownerless(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        released = Path(sys.argv[1]).resolve()
        with run_fedora(4, Path(scratch, "fedora"), in_memory=True) as running:
            record_installation(Path(scratch), released, sys.argv[2], running)
            record_answers(Path(scratch), released, sys.argv[2], running)
