"""The fixity check of one object. It only reads."""

from collections.abc import Mapping

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.fs.digests import Content, sha256_of
from filestore.index import findings
from filestore.index.findings import Known, Report
from filestore.replicas.contract import READ_FAILURES, Copy, Inspection
from filestore.replicas.survey import belongs

_TAG_CODES = {
    tags.MANIFEST: findings.MANIFEST_CHANGED,
    tags.TAG_MANIFEST: findings.MANIFEST_CHANGED,
    tags.RECORD: findings.RECORD_CHANGED,
}


def check(copy: Copy, known: Known) -> Report:
    """Check an object's versions, their chain and its top-level bag. Writers may go on."""
    report = Report.on(copy.address)
    try:
        if not copy.is_purged():
            _Check(copy, known, report).run()
        if copy.is_purged():
            return Report(copy.address, report.id, purged=True)
    except READ_FAILURES as error:
        report.could_not_read(None, None, error)
    return report


class _Check:
    """One check of one copy, which adds what it finds to `report`."""

    def __init__(self, copy: Copy, known: Known, report: Report) -> None:
        self._copy, self._known, self._report = copy, known, report
        self._seals: dict[int, str | None] = {}
        self._sizes: dict[str, int] = {}
        self._last: tuple[Bag, dict[str, str], Inspection] | None = None

    def run(self) -> None:
        copy = self._copy
        self._check_new_versions()
        # The bulk was read without the lock. Under it, a commit is never half done.
        with copy.between_commits():
            self._check_new_versions()
            self._check_history(copy.top_number(self._last[0] if self._last else None))
            if self._last and self._last[0].version.number == self._report.newest:
                self._check_top_level(*self._last)

    def _check_new_versions(self) -> None:
        for number in self._copy.numbers():
            if number not in self._seals:
                self._seals[number] = None
                try:
                    self._check_version(number)
                except READ_FAILURES as error:
                    self._report.could_not_read(number, None, error)

    def _check_version(self, number: int) -> None:
        report = self._report
        bag = self._bag(number)
        if not bag:
            return
        if not belongs(bag, report.address, number):
            report.add(
                findings.BROKEN_CHAIN, number, tags.RECORD, "is of another version or object"
            )
            return
        contents = bag.contents()
        inspection = self._copy.inspect(number, contents)
        self._compare(number, bag, contents, inspection)
        if contents[tags.MANIFEST] != sha256_of(tags.payload_manifest(bag.version)):
            report.add(
                findings.MANIFEST_CHANGED, number, tags.MANIFEST, "disagrees with the record"
            )
        report.id, self._seals[number] = bag.version.id, bag.seal
        self._sizes.update((file.sha256, file.size) for file in bag.version.files)
        report.size = sum(self._sizes.values())
        before = self._seals.get(number - 1)
        if before not in (None, bag.version.previous):
            message = f"is not the version that version {number} was built on"
            report.add(findings.BROKEN_CHAIN, number - 1, tags.TAG_MANIFEST, message)
        if not self._last or number > self._last[0].version.number:
            self._last = bag, contents, inspection

    def _bag(self, number: int) -> Bag | None:
        """Return a version's bag, or report why its record cannot be trusted and return None."""
        data = {}
        for name in (tags.TAG_MANIFEST, tags.RECORD):
            try:
                data[name] = self._copy.read(number, name)
            except FileNotFoundError:
                self._report.add(findings.MISSING_FILE, number, name, "is missing")
            except OSError as error:
                self._report.could_not_read(number, name, error)
        if len(data) < 2:
            return None
        try:
            return tags.unseal(data[tags.TAG_MANIFEST], data[tags.RECORD])
        except ValueError as error:
            name = tags.RECORD if str(error).startswith(tags.RECORD) else tags.TAG_MANIFEST
            self._report.add(_TAG_CODES[name], number, name, f"was changed: {error}")
            return None

    def _compare(
        self, number: int | None, bag: Bag, contents: Mapping[str, str], inspection: Inspection
    ) -> None:
        """Report each file that is missing, unreadable, changed or extra."""
        add = self._report.add
        bad = inspection.bad_paths(contents)
        sizes = {file.path: file.size for file in bag.version.files} if bad else {}
        for path in bad:
            measured = inspection.measured[path]
            if isinstance(measured, FileNotFoundError):
                add(findings.MISSING_FILE, number, path, "is missing")
            elif not isinstance(measured, Content):
                self._report.could_not_read(number, path, measured)
            elif measured.size != sizes.get(path, measured.size):
                add(
                    findings.SIZE_MISMATCH,
                    number,
                    path,
                    f"has {measured.size} bytes, not {sizes[path]}",
                )
            else:
                tag_code = _TAG_CODES.get(path, findings.TAG_FILE_CHANGED)
                code = findings.CHECKSUM_MISMATCH if path in sizes else tag_code
                add(code, number, path, f"has sha256 {measured.sha256}, not {contents[path]}")
        for path in inspection.extra:
            add(findings.EXTRA_FILE, number, path, "is in no manifest")

    def _check_history(self, top_number: int) -> None:
        """Report missing versions, and a version that is not the one seen before."""
        report, known = self._report, self._known
        present = max(self._seals, default=0)
        report.newest = max(present, top_number, known.newest)
        report.seal = self._seals.get(report.newest)
        if not present:
            report.add(findings.MISSING_OBJECT, None, None, "has no versions")
            return
        for number in sorted(
            set(range(1, min(report.newest, present + 1000) + 1)) - self._seals.keys()
        ):
            code = findings.MISSING_VERSION if number < present else findings.MISSING_NEWEST_VERSION
            report.add(code, number, None, "is missing")
        seal = self._seals.get(known.newest)
        if known.seal and seal not in (None, known.seal):
            message = "is not the version that was seen before"
            report.add(findings.BROKEN_CHAIN, known.newest, tags.TAG_MANIFEST, message)

    def _check_top_level(self, bag: Bag, contents: dict[str, str], newest: Inspection) -> None:
        """Check the top-level bag against the newest version."""
        inspection = self._copy.inspect_top(contents)
        seal = inspection.measured.get(tags.TAG_MANIFEST)
        if (
            isinstance(seal, Content)
            and seal.sha256 != bag.seal
            and seal.sha256 in self._seals.values()
        ):
            message = f"was not brought forward to version {bag.version.number}"
            self._report.add(findings.STALE_TOP_LEVEL, None, None, message)
        else:
            # A hard link to a damaged file is the same damage, and is reported once.
            for path, measured in list(inspection.measured.items()):
                if measured is newest.measured.get(path):
                    del inspection.measured[path]
            self._compare(None, bag, contents, inspection)
        for path in self._copy.strays():
            self._report.add(findings.EXTRA_FILE, None, path, "is no part of the object")
