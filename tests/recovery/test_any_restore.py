"""Random writes, and at random moments either half is put back to an earlier copy."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

import pytest

from tests.recovery.rig import OwnFedora, RefusedError, Rig

NAMES = ("aa00000a1", "bb00000b2", "cc00000c3")
#: The codes by which `recover` says that an object may lack what was acknowledged.
NAMED = {"lost", "closed", "changed-in-both"}


@dataclass
class Acknowledged:
    """What the application was told of one FileSet."""

    body: bytes
    title: str
    description: str | None = None
    is_public: bool = False
    snapshots: dict = field(default_factory=dict)
    is_taken_down: bool = False


class Machine:
    def __init__(self, rig, seed):
        self.rig, self.app, self.random = rig, rig.app, random.Random(seed)
        self.model, self.tombstones, self.links = {}, set(), {}
        self.copies = {"fedora": [], "store": []}
        self.done, self.history, self.labels = Counter(), [], 0

    def note(self, *what):
        self.done[what[0]] += 1
        self.history.append(what)

    def text(self):
        return f"{self.random.getrandbits(40):x}"

    # --- What an application and an archivist do

    def write(self):
        name = self.random.choice(NAMES)
        if name not in self.model:
            action = self.create
        elif self.model[name].is_taken_down:
            action = self.random.choice([self.upload, self.revert])
        else:
            actions = [self.upload, self.snapshot, self.retitle, self.describe, self.toggle]
            action = self.random.choice([*actions, *actions, self.delete, self.take_down])
        try:
            action(name)
            self.note(action.__name__, name)
        except RefusedError as refusal:
            self.note("refused", action.__name__, name, str(refusal)[:150])

    def create(self, name):
        if name in self.tombstones:
            with suppress(RefusedError):
                self.app.eradicate(name)
            self.note("reuse", name)
        wanted = Acknowledged(
            self.text().encode(), self.text(), is_public=self.random.random() < 0.7
        )
        if self.app.title(name):
            raise RefusedError("a restore has brought it back")
        self.app.create(name, wanted.body, wanted.title, public=wanted.is_public)
        self.model[name] = wanted
        self.remember_link(name)

    def upload(self, name):
        self.app.upload(name, body := self.text().encode())
        assert not self.model[name].is_taken_down, "an upload has undone a takedown"
        self.model[name].body = body
        self.remember_link(name)

    def remember_link(self, name):
        link, body = self.app.link(name), self.model[name].body
        assert self.links.setdefault(link, body) == body

    def snapshot(self, name):
        self.labels += 1
        if self.rig.fedora.release == 4:
            self.app.snapshot(name, label := f"version{self.labels}")
            self.model[name].snapshots[label] = self.model[name].body

    def retitle(self, name):
        self.app.retitle(name, title := self.text())
        self.model[name].title = title

    def describe(self, name):
        self.app.describe(name, text := self.text())
        self.model[name].description = text

    def toggle(self, name):
        was_public = self.model[name].is_public
        if was_public and not self.app.public_permissions(name):
            raise RefusedError("a restore has taken the permission away")
        (self.app.close if was_public else self.app.open)(name)
        self.model[name].is_public = not was_public

    def delete(self, name):
        self.app.delete(name)
        del self.model[name]
        self.tombstones.add(name)

    def take_down(self, name):
        self.by_hand("rm", name)
        self.model[name].is_taken_down = True

    def revert(self, name):
        self.by_hand("revert", name)
        self.model[name].is_taken_down = False

    def by_hand(self, command, name):
        """Only a replica can know of it after a restore, so it counts once one has it."""
        if self.is_unrecovered:
            raise RefusedError("the archivist waits for the recovery")
        self.rig.settle()
        self.rig.site.filestore(command, name)
        assert self.rig.replicate().status == 0

    # --- What happens to the site

    is_unrecovered = False

    def write_some(self, count):
        for _ in range(count):
            self.write()
            if self.random.random() < 0.15 and not self.is_unrecovered:
                self.rig.replicate()
                self.note("replicate")

    def round(self, half):
        rig = self.rig
        self.write_some(self.random.randint(2, 5))
        self.copies[half].append(rig.back_up_fedora() if half == "fedora" else rig.back_up_store())
        self.note("backup", half)
        self.write_some(self.random.randint(5, 9))
        copy = self.random.choice(self.copies[half][-2:])
        (rig.restore_fedora if half == "fedora" else rig.restore_store)(copy)
        self.note("restore", half, self.copies[half].index(copy))
        self.is_unrecovered = True
        self.check_links()
        self.write_some(self.random.choice([0, 2, 4]))
        self.check_links()
        self.recover(half)
        self.is_unrecovered = False
        self.check_links()

    def recover(self, half):
        rig = self.rig
        rig.settle()
        codes = rig.recover(expect=None)
        lost = [name for name, own in codes.items() if own & {"missing-from-store", "lost-write"}]
        assert half == "store" or not lost, "the store had all that Fedora lost"
        for name, own in rig.recover("--accept-loss", *lost).items() if lost else ():
            codes.setdefault(name, set()).update(own)
        self.note("recover", codes)
        for name in NAMES:
            self.check(name, is_named=bool(codes.get(name, set()) & NAMED))
        assert rig.recover() == {}, "a second recovery has nothing to do"
        rig.replicate()

    # --- What must hold

    def check_links(self):
        """No link or snapshot gives other bytes than it first gave."""
        for link, body in self.links.items():
            assert self.app.read(link) in (body, 404, 410), link
        for name, acknowledged in self.model.items():
            for label, body in acknowledged.snapshots.items():
                assert self.app.content(name, label) in (body, 404, 410, 500), (name, label)

    def check(self, name, *, is_named):
        """Nothing closed is open, and each acknowledged write is there or the object is named."""
        app, wanted = self.app, self.model.get(name)
        if wanted and wanted.is_taken_down:
            assert app.read(f"{self.rig.site.url}/external/{name}") == 410
            assert app.content(name) in (404, 410)
            return
        is_public = bool(app.public_permissions(name))
        assert not is_public or (wanted and wanted.is_public), f"{name} is open"
        found = None
        if title := app.title(name):
            snapshots = (
                {each: app.content(name, each) for each in wanted.snapshots} if wanted else {}
            )
            found = Acknowledged(
                app.content(name), title, app.description(name), is_public, snapshots
            )
        if is_named:
            self.done["named"] += 1
            self.model.pop(name, None)
            self.model |= {name: found} if found else {}
            if found:
                found.snapshots = {k: v for k, v in found.snapshots.items() if isinstance(v, bytes)}
                self.upload(name)  # and so it goes on
        else:
            assert found == wanted, name


def run(rig, seed, halves):
    machine = Machine(rig, seed)
    try:
        for half in halves:
            machine.round(half)
        rig.site.migrate("run", "--with-metadata", expect=None)
        rig.site.filestore("audit", "--all-copies")
    finally:
        print(*machine.history, machine.done, sep="\n")


def test_nothing_acknowledged_is_lost_unnamed_on_fedora_4(rig):
    run(rig, 1, ["fedora", "store", "fedora"])


def test_nothing_acknowledged_is_lost_unnamed_on_fedora_6(site, start_fedora):
    with OwnFedora(start_fedora, 6, site.folder / "fedora") as fedora:
        run(Rig(site, fedora), 1, ["store", "fedora"])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2, 8))
def test_many_restores_of_fedora_4_and_the_store(rig, seed):
    run(rig, seed, random.Random(seed).choices(["fedora", "store"], k=8))


@pytest.mark.long
@pytest.mark.parametrize(("release", "seed"), [(4, 8), (6, 2), (6, 3)])
def test_many_restores_from_a_copy_of_fedoras_directory(site, start_fedora, release, seed):
    with OwnFedora(start_fedora, release, site.folder / "fedora", by_restarting=True) as fedora:
        run(Rig(site, fedora), seed, random.Random(seed).choices(["fedora", "store"], k=6))
