"""One object of a store that no longer runs."""

from contextlib import nullcontext

from filestore.config import Settings
from filestore.fedora.links import fedora_lock
from filestore.store.lookup import locate
from migrate import model
from migrate.copy import copy, tally
from migrate.live import shared_root
from migrate.model import Outcome, SourceObject, costing_one_object
from migrate.prove import links_since, prove


def rescue(settings: Settings, dry_run: bool, item: SourceObject) -> Outcome:
    outcome = Outcome(item.id)
    with costing_one_object(outcome):
        root = shared_root(settings.require_root(), settings.store_id)
        stored = locate(root, item.id)
        with nullcontext() if dry_run else root.lock(fedora_lock(stored)):
            stored.refuse_if_purged()
            newest = stored.newest_number()
            steps = item.survey(stored, outcome)
            if not steps:
                outcome.result = model.UNCHANGED if newest else model.EMPTY
            elif dry_run:
                outcome.result = model.PENDING
                tally(steps, outcome)
            else:
                outcome.step, outcome.result = "copy", model.COPIED
                copy(steps, root, stored, outcome, newest)
                outcome.step = "prove"
                prove(stored, links_since(stored, newest))
    return outcome
