"""What a copy of an object holds, going by its records alone."""

from contextlib import suppress

from filestore.bag.tags import Bag
from filestore.index.findings import Report
from filestore.replicas.contract import READ_FAILURES, Copy
from filestore.store.address import address_of


def belongs(bag: Bag, address: str, number: int) -> bool:
    """Return whether `bag` is version `number` of the object at `address`."""
    return bag.version.number == number and address_of(bag.version.id) == address


def survey(copy: Copy) -> Report:
    """Return a report made from an object's records alone. No payload is read."""
    report = Report.on(copy.address)
    sizes: dict[str, int] = {}
    with suppress(*READ_FAILURES):
        report.purged = copy.is_purged()
        numbers = [] if report.purged else copy.numbers()
        for number in numbers:
            report.newest, report.seal = number, None
            with suppress(*READ_FAILURES):
                bag = copy.bag(number)
                report.id, report.seal = bag.version.id, bag.seal
                sizes.update((file.sha256, file.size) for file in bag.version.files)
    report.size = sum(sizes.values())
    return report
