"""Random graphs go from a Fedora into bags, and from the bags into an empty container."""

import random
import time

import pytest
import requests

from devtools.processes import MIGRATE
from tests.gateway.conftest import BOTH
from tests.migrate.metadata.graphs import users_graph
from tests.proxy import behind_proxy
from tests.sites import wait_until
from tests.witness import labels_of

IANA, ORE = "http://www.iana.org/assignments/relation/", "http://www.openarchives.org/ore/terms/"
XSD, TURTLE = "http://www.w3.org/2001/XMLSchema#", {"Content-Type": "text/turtle"}
SPARQL = {"Content-Type": "application/sparql-update"}
LITERALS = (
    *(
        '"plain"',
        '""',
        '"colour"@en-GB',
        '"山田"@ja',
        r'"it\'s \"quoted\" \\ \n\t# <x>"',
        '"\u2028😀"',
    ),
    *(f'"007"^^<{XSD}integer>', f'"1.50"^^<{XSD}decimal>', f'"not a date"^^<{XSD}date>', "true"),
    *(f'"2020-01-01T00:00:00+02:00"^^<{XSD}dateTime>', '"x"^^<http://example.org/unit>'),
)


def home(site, name):
    return f"{site.settings['FEDORA_URL']}/{'/'.join(name[n : n + 2] for n in (0, 2, 4, 6))}/{name}"


def list_source(members, damage=None):
    """As ActiveFedora writes it."""
    lines = [f"<> <{IANA}first> <#g0> ; <{IANA}last> <#g{len(members) - 1}> ."]
    for number, member in enumerate(members):
        lines.append(f"<> <http://purl.org/dc/terms/hasPart> <#g{number}> .")
        lines.append(f"<#g{number}> <{ORE}proxyFor> <{member}> .")
        if number + 1 < len(members) and (damage, number) != ("gap", 0):
            lines.append(f"<#g{number}> <{IANA}next> <#g{number + 1}> .")
    if damage == "circle":
        lines.append(f"<#g{len(members) - 1}> <{IANA}next> <#g0> .")
    return "\n".join(lines)


def fill_at_random(site, seed):
    pick, send, base = random.Random(seed), site.filler.send, site.settings["FEDORA_URL"]
    works = [home(site, f"work{number:05}") for number in range(4)]
    others = [f"{base}/plain", f"{base}/plain/in%20side", f"{works[0]}/unknown", f"{base}/doomed"]
    for url in (*works, *others):
        send("PUT", url, "", TURTLE)
    binary = site.filler.versions(b"one", b"two")
    site.filler.write(lone := f"{base}/plain/lone.txt", b"lone", "lone.txt", "text/plain", None)
    targets = [*works, *others, binary, lone]

    def value(depth=0):
        kinds = [
            lambda: pick.choice(LITERALS),
            lambda: pick.choice(LITERALS),
            lambda: f"<{pick.choice(targets)}>",
            lambda: "<http://example.org/elsewhere#it>",
            lambda: f"[ <http://example.org/inner> {value(depth + 1)} ]" if depth < 2 else "1",
        ]
        return pick.choice(kinds)()

    for url in (base, *targets):
        triples = [f"<> <http://example.org/p{pick.randrange(4)}> {value()} ." for _ in range(6)]
        triples.append(f"<> a <http://example.org/kinds#K{pick.randrange(3)}> .")
        if url not in (binary, lone):
            triples.append(
                f"<> <http://example.org/part> <#h> . <#h> <http://example.org/p> {value(2)} ."
            )
        place = f"{url}/fcr:metadata" if url in (binary, lone) else url
        send("PATCH", place, f"INSERT DATA {{ {' '.join(triples)} }}", SPARQL)
    damage = pick.choice(("gap", "circle"))
    send("PUT", f"{works[0]}/list_source", list_source(works[1:], damage), TURTLE)
    send("PUT", f"{works[1]}/list_source", list_source(works[:1:-1] + works[:1]), TURTLE)
    send("DELETE", others[-1])


def empty_again(site):
    for place in ("", "/fcr:tombstone"):
        site.filler.send("DELETE", site.settings["FEDORA_URL"] + place)


def round_trip(site, seed):
    fill_at_random(site, seed)
    url, auth = site.settings["FEDORA_URL"], site.fedora.auth
    before = users_graph(url, auth)
    ended = site.migrate("run", "--with-metadata", "--json")
    assert ended.summary["notes"]["broken-order"] == 1
    assert set(site.store.version("work00000").members) == {f"work0000{n}" for n in (1, 2, 3)}
    assert site.store.version("work00001").members == ("work00003", "work00002", "work00000")
    assert site.migrate("run", "--with-metadata", "--json").summary["versions"] == 0
    if not auth:
        site.migrate("run", "--backup", site.folder / "backup")
        from_backup = site.migrate(
            "from-backup", site.folder / "backup", "--with-metadata", "--json"
        )
        assert from_backup.summary["versions"] == 0
    empty_again(site)
    site.migrate("rebuild")
    assert users_graph(url, auth) == before


@BOTH
def test_a_random_graph_comes_back_the_same(linked):
    round_trip(linked, seed=1)


@pytest.mark.long
@BOTH
@pytest.mark.parametrize("seed", range(2, 8))
def test_more_random_graphs_come_back_the_same(linked, seed):
    round_trip(linked, seed)


def test_a_rebuild_that_is_killed_again_and_again_ends_the_same(linked):
    fill_at_random(linked, 1)
    linked.filler.several()
    url = linked.settings["FEDORA_URL"]
    before = users_graph(url)
    linked.migrate("run", "--with-metadata")
    empty_again(linked)
    proxy = behind_proxy(linked)
    for _ in range(5):
        goal, process = len(proxy.writes) + 7, linked.start(MIGRATE, "rebuild")
        wait_until(lambda g=goal, p=process: len(proxy.writes) >= g or p.poll() is not None)
        process.kill()
        assert process.wait() == -9
    wait_until(lambda: not proxy.writing)
    linked.migrate("rebuild")
    assert users_graph(url) == before
    linked.migrate("verify")


@pytest.mark.parametrize("other", ["a stranger", "a newer title", "bytes"])
def test_a_container_that_holds_something_else_is_refused(linked, other):
    binary, work = linked.filler.single(), home(linked, "work00000")
    linked.filler.send("PUT", work, '<> <urn:title> "old" .', TURTLE)
    linked.migrate("run", "--with-metadata")
    if other == "a stranger":
        linked.filler.send("PUT", home(linked, "stranger0"), "", TURTLE)
    elif other == "a newer title":
        linked.filler.send("PATCH", work, 'INSERT DATA { <> <urn:title> "new" }', SPARQL)
    else:
        linked.filler.write(binary, b"newer", "newer.pdf")
    proxy = behind_proxy(linked)
    assert "holds something else" in linked.migrate("rebuild", expect=2).errors
    assert proxy.writes == []


def test_a_store_without_metadata_says_how_to_get_it(linked):
    linked.filler.single()
    linked.migrate("run")
    assert "--with-metadata" in linked.migrate("rebuild", expect=2).errors


def test_what_fedora_4_will_not_take_is_named_and_the_rest_is_set(site, fedora4, start_fedora):
    with start_fedora(6, site.folder / "six") as six:
        site.attach(six, f"six-{time.time_ns()}")
        site.filestore("init")
        site.serve()
        url, work = site.settings["FEDORA_URL"], home(site, "work00000")
        site.filler.send(
            "PUT", work, f'<> <urn:x:title> "kept" ; <urn:x:see> <{url}/gone> .', TURTLE
        )
        rule = f"<#r> <http://www.w3.org/ns/auth/acl#accessTo> <{work}> ."
        site.filler.send("PUT", f"{work}/fcr:acl", rule, TURTLE)
        site.migrate("run", "--with-metadata")
        empty_again(site)
        site.migrate("rebuild")
        assert "accessTo" in requests.get(f"{work}/fcr:acl", auth=six.auth).text
    site.settings |= fedora4.settings(url.rpartition("/")[2])
    ended = site.migrate("rebuild", "--json", expect=1)
    assert [each["code"] for each in ended.records] == ["not-set"]
    assert "/gone>" in ended.records[0]["message"]
    assert "accessTo" in ended.records[0]["message"]
    assert '"kept"' in requests.get(home(site, "work00000")).text


def test_a_deleted_work_is_named_withdrawn_and_not_rebuilt(linked):
    for name in ("work00000", "work00001"):
        linked.filler.send("PUT", home(linked, name), '<> <urn:title> "t" .', TURTLE)
    linked.migrate("run", "--with-metadata")
    linked.filler.send("DELETE", home(linked, "work00000"))
    assert "deleted-in-fedora" in linked.migrate("verify", expect=1).output
    linked.migrate("run", "--with-metadata", "--withdraw-deleted")
    assert list(linked.store.ids()) == ["work00001"]
    empty_again(linked)
    linked.migrate("rebuild")
    assert list(users_graph(linked.settings["FEDORA_URL"])) == ["", "/wo/rk/00/00/work00001"]


@pytest.mark.long
def test_a_work_of_2000_pages_keeps_its_order(linked):
    names = [f"{number:05}page"[::-1][4:] + "page" for number in range(2000)]
    random.Random(1).shuffle(names)
    for name in (*names, "work00000"):
        linked.filler.send("PUT", home(linked, name), "", TURTLE)
    order = list_source([home(linked, name) for name in names])
    linked.filler.send("PUT", f"{home(linked, 'work00000')}/list_source", order, TURTLE)
    linked.migrate("run", "--with-metadata")
    assert linked.store.version("work00000").members == tuple(names)
    empty_again(linked)
    linked.migrate("rebuild")
    other = {"REPOSITORY_FILESTORE": linked.folder / "other"}
    linked.migrate("run", "--copy-only", "--with-metadata", "work00000", **other)
    assert linked.filestore("members", "work00000", **other).output.split() == names


def test_a_snapshot_of_a_link_that_the_gateway_never_saw_is_rebuilt(linked):
    binary = linked.filler.single()
    linked.migrate("run")
    linked.filler.snapshot(binary, "late")
    linked.migrate("run", "--with-metadata")
    empty_again(linked)
    assert "unchanged" not in linked.migrate("rebuild", "--json").summary
    assert labels_of(binary) == ["version1", "late"]
