"""The report: one HTML file that needs nothing else, for a director or an auditor."""

import time
from collections import Counter
from collections.abc import Iterator

from jinja2 import Environment, PackageLoader

from filestore.config import Settings
from filestore.inventory import health, history, levels, overview
from filestore.inventory.copies import GOOD
from filestore.inventory.tables import Database
from filestore.store.root import Root
from filestore.web.rendering import HELPERS, visible


def report_on(database: Database, settings: Settings, root: Root) -> Iterator[str]:
    """The HTML, in pieces: there may be an incident for every object."""
    replicas = health.reach_all(database, settings, root)
    found = overview.overview(database, replicas)
    copies = Counter(
        sum(copy.state == GOOD for copy in health.judge(standing, replicas, health.MAX_AGE))
        for standing in health.standings(database)
    )
    [(checks, first_check)] = database.execute("SELECT count(*), min(time) FROM checks").fetchall()
    sql = "SELECT count(*), total(torn) FROM records_read WHERE kind = 'fixity'"
    [(record_files, torn)] = database.execute(sql).fetchall()
    environment = Environment(loader=PackageLoader("filestore.web"), autoescape=True)
    pieces = environment.get_template("filestore/report.html").generate(
        **HELPERS,
        root=root.path,
        store_id=root.identify(),
        now=time.time(),
        overview=found,
        copies={number: copies[number] for number in found.copies},
        types=overview.by_type(database),
        formats=overview.by_format(database),
        growth=overview.growth(database),
        checks=checks,
        first_check=first_check,
        torn=int(torn),
        incident_counts=Counter(bool(each.ending) for each in history.incidents(database)),
        incidents=history.incidents(database),
        levels=levels.assess(root.path, found, copies, has_history=record_files > 0),
        next_step=health.next_step,
    )
    return map(visible, pieces)
