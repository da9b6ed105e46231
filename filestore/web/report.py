"""The report: one HTML file that needs nothing else, for a director or an auditor."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping

from jinja2 import Environment, PackageLoader

from filestore.errors import NotFoundError
from filestore.inventory import (
    catalogue,
    health,
    history,
    levels,
    overview,
    safety,
    structure,
    totals,
)
from filestore.inventory.copies import GOOD
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database
from filestore.store.root import Root
from filestore.web.rendering import HELPERS, visible


def report_on(
    database: Database, root: Root, replicas: Mapping[str, str | None], scope: Scope
) -> Iterator[str]:
    """Write the report as pieces of HTML, since there may be an incident for every object."""
    if scope.is_a_part:
        totals.add_up(database, scope)
    figures = overview.overview(database, replicas, scope)
    if scope.container is not None and not figures.objects:
        raise NotFoundError(
            f"No object came from below the container {scope.container}. Check its path."
        )
    copies = Counter(
        sum(copy.state == GOOD for copy in health.judge(standing, replicas, health.MAX_AGE))
        for standing in health.standings(database, scope)
    )
    in_scope, values = scope.condition()
    sql = f"SELECT count(*), min(time) FROM checks WHERE {in_scope}"
    [(checks, first_check)] = database.execute(sql, values).fetchall()
    subject, absent = None, 0
    if scope.within is not None:
        subject = catalogue.holding_at(database, scope.within)
        contents = safety.safety_of(database, scope.within, replicas, Scope(scope.public_only))
        absent = contents.counts[safety.Condition.ABSENT]
    sql = "SELECT count(*), total(torn) FROM records_read WHERE kind = 'fixity'"
    [(record_files, torn)] = database.execute(sql).fetchall()
    environment = Environment(loader=PackageLoader("filestore.web"), autoescape=True)
    pieces = environment.get_template("filestore/report.html").generate(
        **HELPERS,
        root=root.path,
        store_id=root.identify(),
        now=time.time(),
        subject=subject,
        container=scope.container,
        absent=absent,
        omits_restricted=scope.public_only and structure.has_restricted(database, scope.within),
        overview=figures,
        copies={number: copies[number] for number in figures.copies},
        types=overview.by_type(database, scope),
        formats=overview.by_format(database, scope),
        growth=overview.growth(database, scope),
        checks=checks,
        first_check=first_check,
        torn=int(torn),
        incident_counts=Counter(
            bool(incident.ending) for incident in history.incidents(database, scope)
        ),
        incidents=history.incidents(database, scope),
        levels=levels.assess(root.path, figures, copies, has_history=record_files > 0),
        next_step=health.next_step,
    )
    return map(visible, pieces)
