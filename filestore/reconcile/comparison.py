"""Telling a change in Fedora from a half that has gone back in time.

The bags say what we last saw of Fedora: the file that each binary linked to, each snapshot, and
with metadata each resource and its date. A difference is a change if Fedora shows something later,
or if the dirty mark has the write that made it. Any other is a setback. Absence alone is never
taken for a deletion. Nothing here writes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from filestore import times
from filestore.bag.record import File, Version
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, by_subject, first
from filestore.fedora.states import State, state_path
from filestore.reconcile import snapshots
from filestore.reconcile.files import differs_from
from filestore.reconcile.linked_object import LinkedObject, is_adapters
from filestore.reconcile.links import (
    FileRef,
    LinkParts,
    is_takedown,
    origin_key,
    parse_link,
    resolve_link,
    was_migrated,
)
from filestore.reconcile.losses import is_accepted_loss
from filestore.reconcile.marks import CHANGE, DELETE, RESTORE, Mark, Write
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.metadata.resources import Resource
from filestore.reconcile.observation import Observation, ObservedBinary
from filestore.reconcile.relinking.journal import has_journal

#: The codes of setbacks: the store is older; Fedora is; Fedora may be; neither has a write.
STORE_BEHIND, FEDORA_BEHIND = "missing-from-store", "fedora-behind"
MISSING_IN_FEDORA, LOST_WRITE = "missing-in-fedora", "lost-write"
#: How far Fedora's clock may differ from ours, where one of the dates compared is ours.
CLOCK_SLACK = 2 * 10**9
# Fedora 4 dates a container a moment before the child that is made in it.
_SAME_WRITE = 10**9
_HOUR = 3600 * 10**9


@dataclass(frozen=True)
class Setback:
    """One difference that no write explains."""

    code: str
    path: FedoraPath
    reason: str
    #: Whether the object must take no write until it is recovered. If not, it is only named.
    blocks: bool = True
    #: When we last saw what Fedora now lacks, in nanoseconds.
    since: int = 0
    #: The link to a file that the store lacks.
    link: LinkParts | None = None
    #: Whether it is a deposit of the adapter's, which the adapter can give to Fedora again.
    is_deposit: bool = False
    #: Whether Fedora has what was deleted.
    is_back: bool = False
    #: Whether what Fedora lacks was written through the gateway.
    by_gateway: bool = False

    def __str__(self) -> str:
        return f"{self.path} {self.reason}."


@dataclass
class Comparison:
    """What the differences between an object's bags and Fedora amount to."""

    setbacks: list[Setback] = field(default_factory=list)
    #: Absent, and we saw the DELETE or the upload that failed.
    deleted: set[FedoraPath] = field(default_factory=set)
    #: Absent, with a tombstone that is newer than our record.
    tombstoned: set[FedoraPath] = field(default_factory=set)
    #: Still in Fedora, but no longer kept with this object.
    departed: set[FedoraPath] = field(default_factory=set)

    @property
    def blocking(self) -> list[Setback]:
        """The setbacks that stop all writes to the object until it is recovered."""
        return [setback for setback in self.setbacks if setback.blocks]


def last_seen(file: File) -> int:
    """Return a moment, by Fedora's clock, that Fedora had reached when it had this file."""
    origin = file.origin or {}
    if "seen" in origin or was_migrated(file):
        return times.latest([origin.get("seen") or origin.get("date")])
    return times.latest([origin.get("date")]) - CLOCK_SLACK


def created_at(state: State) -> int:
    """Return when Fedora made a binary, in nanoseconds; or 0."""
    subjects = by_subject(state.description).values()
    return times.latest(first(properties, f"{FEDORA}created") for properties in subjects)


def compare(linked: LinkedObject, observation: Observation) -> Comparison:
    """Compare what Fedora has of an object with what its bags and its mark say that it had."""
    # A write that began during the reading may explain a difference, but need not show yet.
    before = observation.mark.writes
    begun = [
        write for write in linked.mark().writes if write not in before and not write.is_accepted
    ]
    return _Comparer(linked, observation, replace(observation.mark, writes=[*before, *begun])).run()


class _Comparer:
    """One comparison in progress. Each method adds what it finds to the result."""

    def __init__(self, linked: LinkedObject, observation: Observation, mark: Mark) -> None:
        self._linked, self._observation, self._mark = linked, observation, mark
        self._stored, self._head = linked.stored, linked.head()
        self._result = Comparison()

    def run(self) -> Comparison:
        head, observation = self._head, self._observation
        if self._stored.is_purged() or (head and is_takedown(head)):
            return self._result
        self._find_links_to_nothing()
        if head and head.withdrawn:
            self._compare_after_deletion(head)
        elif head and not observation.exists:
            self._judge_absent_owner(head)
        elif head:
            self._compare_files(head)
            if observation.has_rdf and (record := records.newest_record(self._stored)):
                self._compare_rdf(record)
        if observation.has_rdf:
            self._find_lost_writes()
        return self._result

    def _add(self, code: str, path: FedoraPath, reason: str, since: int = 0) -> None:
        self._result.setbacks.append(Setback(code, path, reason, since=since))

    def _add_resurrected(self, path: FedoraPath, deleted_by: Version | None) -> None:
        since = times.latest([deleted_by.created]) if deleted_by else 0
        reason = "was deleted, and Fedora has it again"
        self._result.setbacks.append(
            Setback(FEDORA_BEHIND, path, reason, since=since, is_back=True)
        )

    def _find_links_to_nothing(self) -> None:
        """Note each link to a file that the store lacks, unless its loss was accepted."""
        for binary in self._observation.binaries.values():
            for state in (*binary.snapshots, binary.current):
                url = state.external_url
                link = parse_link(self._stored, url)
                if link and not (
                    resolve_link(self._stored, url) or is_accepted_loss(self._stored, url)
                ):
                    reason = f"points to {url}, which the store lacks"
                    self._result.setbacks.append(
                        Setback(STORE_BEHIND, state.path, reason, link=link)
                    )

    # --- Absence

    def _judge_absent_owner(self, head: Version) -> None:
        """Decide why Fedora lacks the whole object."""
        owner = self._linked.owner
        files = self._acknowledged_files(head)
        record = records.newest_record(self._stored)
        if not files and not record:
            # Fedora never had any of it, so only a write of ours says that it should go.
            has_only_uploads = 0 < len(head.files) == len(self._linked.files_by_binary(head))
            if has_only_uploads or self._was_deleted(owner):
                self._result.deleted.add(owner)
            return
        dates = [last_seen(file) for file in files.values()]
        dates += [record.resources[0].modified] if record else []
        by_gateway = any(map(_was_uploaded, files.values())) or _is_gateways(record)
        only_deposits = not record and all(map(is_adapters, files.values()))
        self._judge_absence(owner, max(dates), by_gateway=by_gateway, is_deposit=only_deposits)

    def _was_deleted(self, path: FedoraPath) -> bool:
        return self._mark.saw(DELETE, path) or self._mark.saw(RESTORE, path)

    def _judge_absence(
        self, path: FedoraPath, seen: int, *, by_gateway: bool, is_deposit: bool = False
    ) -> None:
        """Decide why a resource that we saw at `seen` was not among those that were read."""
        fedora, result = self._linked.fedora, self._result
        status = fedora.http.request("HEAD", path, allow=(404, 410, 500)).status
        if status not in (404, 410):
            result.departed.add(path)
        elif self._was_deleted(path):
            result.deleted.add(path)
        elif status == 410:
            if 0 < self._tombstone_date(path) < seen:
                self._add(
                    FEDORA_BEHIND, path, "is deleted in Fedora, and was made again since", seen
                )
            else:
                result.tombstoned.add(path)
        elif not is_deposit and self._never_had(path, seen):
            self._add(FEDORA_BEHIND, path, "is in the store, and Fedora is from before it", seen)
        else:
            # Where all writes pass the gateway, we would have seen a DELETE. Where containers
            # are dated, a restore would have been proved above.
            blocks = not is_deposit and (by_gateway or not fedora.keeps_labels)
            reason = "is not in this Fedora, and has no tombstone"
            result.setbacks.append(
                Setback(
                    MISSING_IN_FEDORA,
                    path,
                    reason,
                    blocks,
                    seen,
                    is_deposit=is_deposit,
                    by_gateway=by_gateway,
                )
            )

    def _tombstone_date(self, path: FedoraPath) -> int:
        text = self._linked.fedora.http.request("GET", path, allow=(404, 410)).data
        match = re.search(r"departed(?: at)?: (\S+)", text.decode(errors="replace"))
        return times.latest([match[1]]) if match else 0

    def _never_had(self, path: FedoraPath, seen: int) -> bool:
        """Whether the nearest container proves that this Fedora has not deleted the resource."""
        repository, parent = LiveRepository(self._linked.fedora), path
        while (parent := parent.parent).key:
            container = repository.read(parent)
            if container and not container.is_a(f"{FEDORA}Pairtree"):
                is_another = path == self._linked.owner and container.created > seen + CLOCK_SLACK
                # Only Fedora 4 dates a container anew when a child comes or goes.
                is_older = 0 < container.modified < seen - _SAME_WRITE
                return is_another or (is_older and self._linked.fedora.keeps_labels)
        return False

    # --- Files

    def _acknowledged_files(self, head: Version) -> dict[FedoraPath, File]:
        """Return the head's files, as they were before any upload that Fedora did not accept."""
        files = self._linked.files_by_binary(head)
        for path in list(files):
            if upload := self._mark.unfinished_upload(path):
                number = min(upload.after_version, head.number)
                before = self._stored.bag(number).version if number else None
                if earlier := self._linked.files_by_binary(before).get(path):
                    files[path] = earlier
                else:
                    del files[path]
        return files

    def _compare_files(self, head: Version) -> None:
        """Compare the newest version's files with the binaries that Fedora has, and lacks."""
        observation = self._observation
        files = self._acknowledged_files(head)
        for path, binary in observation.binaries.items():
            if self._mark.saw(RESTORE, path) or has_journal(self._stored):
                continue
            if path in files:
                self._compare_binary(binary, files[path])
            else:
                self._refuse_resurrection(binary)
        if not observation.has_all_binaries:
            return
        linked_roles = {
            file_ref.file.role
            for binary in observation.binaries.values()
            if (file_ref := resolve_link(self._stored, binary.current.external_url))
        }
        for path in self._linked.files_by_binary(head).keys() - observation.binaries.keys():
            file = files.get(path)
            if not file:
                self._result.deleted.add(path)  # its first upload failed
            elif not (is_adapters(file) and file.role in linked_roles):
                by_gateway, is_deposit = _was_uploaded(file), is_adapters(file)
                self._judge_absence(
                    path, last_seen(file), by_gateway=by_gateway, is_deposit=is_deposit
                )

    def _compare_binary(self, binary: ObservedBinary, file: File) -> None:
        """Note a setback if Fedora's binary, or its list of snapshots, is older than `file`."""
        path, seen = binary.path, last_seen(file)
        file_ref = resolve_link(self._stored, binary.current.external_url)
        known = snapshots.recorded(self._stored, path) if self._linked.fedora.keeps_labels else {}
        if file_ref and self._is_superseded(binary, file_ref, file, known):
            reason = f"links to version {file_ref.version}, and lacks the file that came after it"
            is_deposit = is_adapters(file)
            self._result.setbacks.append(
                Setback(FEDORA_BEHIND, path, reason, not is_deposit, seen, is_deposit=is_deposit)
            )
        elif 0 < binary.latest_date < seen and differs_from(self._linked, binary, file):
            self._add(FEDORA_BEHIND, path, "is older in Fedora than the store last saw it", seen)
        elif known:
            newest = list(known.values())[-1]
            date = times.latest([newest.date])
            is_lost = (
                newest.label not in binary.snapshot_dates
                and not newest.label.isdigit()  # a memento, from before a rebuild
                and not self._mark.saw(DELETE, state_path(path, newest.label))
                and binary.latest_date <= date
            )
            if is_lost:
                self._add(FEDORA_BEHIND, path, f"lacks its newest snapshot, {newest.label}", date)

    def _is_superseded(
        self,
        binary: ObservedBinary,
        file_ref: FileRef,
        file: File,
        known: dict[str, snapshots.Recorded],
    ) -> bool:
        """Whether Fedora links to older bytes than `file`, and shows no sign of having had it.

        This needs no clock. A restore would have left a snapshot that links to `file`.
        """
        if file_ref.file.sha256 == file.sha256 or was_migrated(file):
            return False
        upload = self._mark.unfinished_upload(binary.path)
        if upload and file_ref.version > upload.after_version:
            return False
        file_refs = [resolve_link(self._stored, state.external_url) for state in binary.snapshots]
        file_refs += [
            snapshot.link for label, snapshot in known.items() if label in binary.snapshot_dates
        ]
        return not any(
            candidate and candidate.file.sha256 == file.sha256 for candidate in file_refs
        )

    def _refuse_resurrection(self, binary: ObservedBinary) -> None:
        """Note a binary that Fedora has though it was deleted. A new one at its path is fine."""
        stored, state = self._stored, binary.current
        if file_ref := resolve_link(stored, state.external_url):
            head = self._head
            was_withdrawn = bool(head and head.withdrawn)
            is_deleted = stored.is_deleted(stored.bag(file_ref.version).version, file_ref.file)
            is_back = was_withdrawn or is_deleted
        else:
            created = created_at(state)
            is_back = any(
                origin_key(file) == binary.path.key
                and 0 < created <= last_seen(file)
                and stored.is_deleted(version, file)
                for version in (stored.history() if stored.deletions() else ())
                for file in version.files
            )
        if is_back:
            through = stored.deletions().through
            went_with_all = through and (not file_ref or file_ref.version <= through)
            deleted_by = stored.bag(through + 1).version if went_with_all else self._head
            self._add_resurrected(binary.path, deleted_by)

    def _compare_after_deletion(self, head: Version) -> None:
        """Note whatever Fedora has of an object that was deleted.

        The id may have been used again. But what Fedora has must then be newly made.
        """
        if "kept_with" in head.source or self._mark.saw(RESTORE, self._linked.owner):
            return
        for binary in self._observation.binaries.values():
            self._refuse_resurrection(binary)
        rdf = self._observation.rdf
        earlier = next(self._earlier_records(head.number, 0), None) if rdf else None
        if rdf and earlier and 0 < rdf.resources[0].created <= earlier.resources[0].created:
            self._add_resurrected(self._linked.owner, head)

    # --- RDF

    def _earlier_records(self, before: int, not_older_than: int) -> Iterator[records.Record]:
        """Yield the RDF of the versions below `before`, newest first, back to a given time."""
        for number in range(before - 1, 0, -1):
            version = self._stored.bag(number).version
            if records.RECORD in version.tag_files:
                if times.latest([version.created]) < not_older_than:
                    return
                yield records.record_of(self._stored, version)

    def _compare_rdf(self, record: records.Record) -> None:
        """Note each resource that is older than its record, absent, or back from deletion."""
        rdf, root = self._observation.rdf, self._linked.owner.root
        if not rdf:
            return
        now = {resource.path.key: resource for resource in rdf.as_if_held(self._stored)}
        then = {resource.path.key: resource for resource in record.resources}
        absent: list[FedoraPath] = []
        for key, recorded in then.items():
            path, present = root / key, now.get(key)
            if self._mark.saw(RESTORE, path) or not recorded.triples:
                continue
            if present:
                if self._is_older(present, recorded):
                    reason = "is older in Fedora than the store last saw it"
                    self._add(FEDORA_BEHIND, path, reason, recorded.modified)
            elif not recorded.is_binary and not any(map(path.is_inside, absent)):
                self._judge_absent_part(path, recorded, record, then, now)
                if path not in self._result.departed:
                    absent.append(path)
        for key in now.keys() - then.keys():
            if self._is_resurrected(now[key], record):
                self._add_resurrected(root / key, record.version)

    def _is_older(self, present: Resource, recorded: Resource) -> bool:
        """Whether Fedora's resource has an earlier date than the recorded one, and differs."""
        latest = present.modified
        if present.is_binary and self._linked.fedora.keeps_labels:
            listed = []
            if latest < recorded.modified:
                listed = self._linked.fedora.snapshots(present.path)
            latest = max(latest, times.latest(snapshot.date for snapshot in listed))
        return 0 < latest < recorded.modified and (
            records.substance([present]) != records.substance([recorded])
        )

    def _judge_absent_part(
        self,
        path: FedoraPath,
        recorded: Resource,
        record: records.Record,
        then: dict[str, Resource],
        now: dict[str, Resource],
    ) -> None:
        """Decide why Fedora lacks a recorded resource. `then` is the record, `now` Fedora."""
        before = len(self._result.setbacks)
        self._judge_absence(path, recorded.modified, by_gateway=_is_gateways(record))
        if [setback.code for setback in self._result.setbacks[before:]] != [MISSING_IN_FEDORA]:
            return
        # It is gone for a reason if the container around it, or what pointed to it, was written
        # or rebuilt since. If that was the object's only witness, the RDF keeps what it was.
        parents = [key for key in then if path.key.startswith(f"{key}/")]
        parent = max(parents, key=len, default=record.resources[0].path.key)
        is_rebuilt = parent in now and now[parent].created > recorded.modified
        is_written = parent in now and now[parent].modified > then[parent].modified
        if is_rebuilt or (is_written and not _is_gateways(record)):
            del self._result.setbacks[before:]

    def _is_resurrected(self, part: Resource, record: records.Record) -> bool:
        """Whether an earlier record has this very part, inside a resource that is still kept."""
        is_inside = any(part.path.key.startswith(f"{kept.path.key}/") for kept in record.resources)
        if not is_inside or part.is_binary or self._mark.saw(RESTORE, part.path):
            return False
        return part.created > 0 and any(
            resource.path.key == part.path.key and resource.created == part.created
            for earlier in self._earlier_records(record.version.number, part.created - _HOUR)
            for resource in earlier.resources
        )

    def _find_lost_writes(self) -> None:
        """Note each write that Fedora accepted and has lost, before the bags had it."""
        last: dict[str, Write] = {}
        for write in self._mark.writes:
            if write.kind in (DELETE, RESTORE) or write.is_accepted:
                root = self._linked.owner.root
                last = {
                    key: earlier for key, earlier in last.items() if not write.covers(root / key)
                }
            if write.is_accepted and write.kind in (CHANGE, DELETE) and not write.transaction:
                last[write.key] = write
        rdf = self._observation.rdf
        read = {resource.path.key: resource for resource in rdf.resources} if rdf else {}
        for key, write in last.items():
            if rdf and rdf.resources[0].created > write.time * 10**9 + CLOCK_SLACK:
                continue  # Fedora was rebuilt since, and the rebuild has named it
            path = self._linked.owner.root / key
            if "fcr:versions" not in path.service and self._lacks(write, path, read.get(key)):
                when = times.from_nanoseconds(int(write.time) * 10**9)
                reason = f"has lost the {write.kind} of {when}, which had not reached the store"
                self._add(LOST_WRITE, path, reason)

    def _lacks(self, write: Write, path: FedoraPath, resource: Resource | None) -> bool:
        """Whether Fedora shows no effect of a write that it accepted."""
        repository = LiveRepository(self._linked.fedora)
        if not resource and path.name != "fcr:acl":
            resource = repository.read(path)
        if write.kind == DELETE:
            # One that was made since then, past the gateway, is not the one that was deleted.
            return bool(resource and resource.created < write.time * 10**9 - CLOCK_SLACK // 2)
        if not resource:
            reply = self._linked.fedora.http.request("HEAD", path, allow=(404, 410))
            return reply.status == 404
        return bool(write.modified and 0 < resource.modified // 10**9 < write.modified)


def _was_uploaded(file: File) -> bool:
    return bool(file.origin) and not was_migrated(file)


def _is_gateways(record: records.Record | None) -> bool:
    """Whether this RDF followed a write through the gateway, and was not found by a run."""
    return bool(record and "migrated" not in record.version.source)
