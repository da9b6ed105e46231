"""`filestore-migrate rebuild`: fill an empty Fedora from the store."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from urllib.parse import urlsplit

import click

from filestore.cli.console import Console, command, parallelism
from filestore.errors import InputError
from filestore.fedora.paths import FedoraPath
from filestore.parallel import Workers
from filestore.text import quantity
from migrate.cli.options import timeout_option
from migrate.cli.reporting import report_run
from migrate.job import Job
from migrate.rebuild.catalogue import Catalogue
from migrate.rebuild.procedure import rebuild_all
from migrate.rebuild.steps import refuse_anything_else
from migrate.runner import preflight
from migrate.runner.run import Run
from migrate.runner.watchdog import watching

_NOT_SET = (
    "Fedora does not let these be set, so they are today's: when and by whom each resource was"
    " created and last changed, and the dates of snapshots. The bags keep the true ones."
)


@command("rebuild", notify=True)
@click.option("--container", metavar="PATH", help="Only this container below FEDORA_URL.")
@parallelism
@timeout_option
def rebuild(
    console: Console,
    container: str | None,
    workers: int | None,
    scheduler: str | None,
    timeout: float,
) -> bool:
    """Fill the empty container at FEDORA_URL from the store alone."""
    settings = console.settings
    if container:
        url = urlsplit(settings.require_fedora_url())
        base, given = FedoraPath.listed(url.path), FedoraPath.listed(container)
        path = base.root / given.key
        if not (path == base or path.is_inside(base)):
            raise InputError(f"--container {container} is not inside FEDORA_URL. Check both.")
        settings = replace(settings, fedora_url=url._replace(path=str(path)).geturl())
    job = Job(settings, timeout)
    preflight.before_rebuilding(job)
    run = Run("rebuild", job.root, Workers(workers or 8, scheduler=scheduler))
    with closing(sqlite3.connect("")) as database:
        catalogue = Catalogue(database, job.fedora)
        unreadable = list(catalogue.fill(job.root))
        if container and catalogue.old_base != job.fedora.base.key:
            raise InputError(f"The store has nothing from {job.fedora.base}. Check --container.")
        refuse_anything_else(job, catalogue, job.fedora.base)
        run.total = catalogue.count_objects()
        if catalogue.old_base != job.fedora.base.key:
            console.warn(
                f"Warning: the store came from /rest/{catalogue.old_base}. Under another name, the"
                " gateway only reads these objects, and `run` and `verify` do not know them."
            )
        if elsewhere := catalogue.count_elsewhere():
            console.warn(f"Left out, as outside FEDORA_URL: {quantity(elsewhere, 'resource')}.")
        run.findings["newest_metadata"] = catalogue.newest_metadata
        run.closing_lines.append(
            f"The newest metadata is from {catalogue.newest_metadata}. Whatever was changed in"
            " Fedora after that is not here."
        )
        with run.finishing_on_signal(console.warn), watching(job.fedora):
            outcomes = rebuild_all(run, job, catalogue, unreadable)
            succeeded = report_run(console, run, outcomes, is_whole=True)
    console.warn(_NOT_SET)
    return succeeded
