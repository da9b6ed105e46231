"""Refusing to relink a file until a replica holds it, since Fedora then stops being a copy."""

from collections.abc import Sequence
from functools import lru_cache

from filestore.bag import tags
from filestore.errors import FilestoreError
from filestore.inputs.config import Settings
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryCopy
from filestore.replicas.kinds import replica_at, require_replica_of
from migrate.job import shared_root
from migrate.results.outcomes import step
from migrate.steps.relink import plan
from migrate.steps.survey import Found

NOT_REPLICATED = "not-replicated"


@step("relink")
def require_second_copy(found: Found) -> None:
    """Raise unless one replica has each version that Fedora is about to be pointed at."""
    job, _, _, stored = found.item
    tasks = plan(found, job.settings.host)
    if not (numbers := {link.version for task in tasks for link in task.links()}):
        return
    original = DirectoryCopy(job.root, stored)
    manifests = {number: original.read(number, tags.TAG_MANIFEST) for number in numbers}
    for replica in _replicas(job.settings):
        copy = replica.copy(stored.address)
        if numbers <= {*copy.numbers()} and all(
            copy.has_tag_manifest(number, manifest) for number, manifest in manifests.items()
        ):
            return
    raise FilestoreError(
        "No replica holds it yet, so Fedora keeps its bytes. Run `filestore replicate`, and retry.",
        NOT_REPLICATED,
    )


@lru_cache(4)
def _replicas(settings: Settings) -> Sequence[Place]:
    root = shared_root(settings)
    replicas = [replica_at(name, root) for name in settings.replicas]
    for replica in replicas:
        require_replica_of(replica, root.identify())
    return replicas
