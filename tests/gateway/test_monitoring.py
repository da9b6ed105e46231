"""The gateway says how it is."""

import math
import re
import signal
import time

import requests
from prometheus_client.parser import text_string_to_metric_families

from devtools.processes import PROJECT
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import marks
from filestore.store import holds
from filestore.store.address import address_of
from filestore.store.root import Root
from tests.proxy import proxy_to
from tests.sites import wait_until


def own(front, name, **options):
    return requests.get(f"http://127.0.0.1:{front.port}/filestore/{name}", **options)


def scrape(front):
    families = text_string_to_metric_families(own(front, "metrics").text)
    return {
        (
            sample.name.removeprefix("filestore_gateway_"),
            *sorted(sample.labels.values()),
        ): sample.value
        for family in families
        for sample in family.samples
    }


def test_health_tells_fedora_down_from_a_missing_store(idle_front, site):
    proxy = site.enter_context(proxy_to(idle_front.direct))
    idle_front.start(FEDORA_URL=proxy.url)

    def health():
        reply = own(idle_front, "health")
        assert str(site.root) not in reply.text
        return reply.status_code, *(
            reply.json()[part] for part in ("fedora", "store", "reconciler")
        )

    assert health() == (200, "ok", "ok", "ok")
    proxy.fault = lambda method, path: 503
    assert health() == (503, "down", "ok", "ok")
    proxy.mend()
    site.root.rename(site.folder / "elsewhere")
    assert health() == (503, "ok", "no-store", "unknown")
    assert scrape(idle_front)["store_up",] == 0
    assert math.isnan(scrape(idle_front)["dirty_objects",])
    (site.folder / "elsewhere").rename(site.root)
    assert health() == (200, "ok", "ok", "ok")


def test_health_tells_that_the_reconciler_is_behind_or_held(idle_front, site):
    front, proxy = idle_front, site.enter_context(proxy_to(idle_front.direct))
    front.start(FEDORA_URL=proxy.url)
    front.put(path := front.file_set(), b"bytes")
    front.settle()
    root, address = Root(str(site.root)), address_of("ab12cd34e")
    root.open_for_writing()
    owner = FedoraPath.listed(front.direct + path.partition("/files")[0])

    proxy.fault = lambda method, called: 503 if owner.name in called else None
    marks.add(root, address, owner, marks.Write(marks.CHANGE, owner.key, time=time.time() - 90))
    reply, figures = own(front, "health"), scrape(front)
    assert (reply.status_code, reply.json()["cause"]) == (503, "reconciler-behind")
    assert (figures["dirty_objects",], figures["oldest_dirty_seconds",] >= 90) == (1, True)
    proxy.mend()
    wait_until(lambda: own(front, "health").ok)

    holds.place(root, address, holds.Hold(owner.name, str(owner), "fedora-behind", "", ""))
    assert "filestore-migrate recover" in own(front, "health").json()["next"]
    assert scrape(front)["held_objects",] == 1


def test_metrics_hold_across_workers_and_a_reload(idle_front):
    front = idle_front
    process, path = front.start("--workers", 3), front.file_set()
    front.put(path, bytes(1234))
    front.call("PUT", f"{front.url}-elsewhere", b"bytes", Content_Type="image/png")
    for _ in range(20):
        requests.get(front.url + path).raise_for_status()
    process.send_signal(signal.SIGHUP)
    wait_until(lambda: front.log.count("Booting worker") == 6)
    requests.get(f"{front.url}{path}/fcr:metadata").raise_for_status()

    figures = scrape(front)
    assert figures["requests_total", "2xx", "download"] == 20
    assert figures["requests_total", "2xx", "description"] == 1
    assert figures["requests_total", "2xx", "upload"] == 2
    assert figures["request_duration_seconds_bucket", "+Inf", "download"] == 20
    total, ours = (
        figures[f"{name}_duration_seconds_sum", "download"] for name in ("request", "own")
    )
    assert 0 < ours < total
    assert figures["stored_bytes_total",] == 1234
    assert figures["uploads_to_fedora_total", "outside"] == 1
    assert "-elsewhere goes into Fedora, since it is outside FEDORA_URL" in front.log
    rules = (PROJECT / "config" / "prometheus-alerts.yml").read_text()
    assert set(re.findall(r"filestore_gateway_(\w+)", rules)) <= {key[0] for key in figures}


def test_metrics_follow_the_file_servers_access_rules(idle_front):
    idle_front.start(
        REPOSITORY_FILESTORE_SECRET="s" * 32,
        REPOSITORY_FILESTORE_READ_CREDENTIALS="token",
        REPOSITORY_FILESTORE_TRUSTED_NETWORKS="192.0.2.7",
    )
    assert own(idle_front, "health").status_code == 200
    for headers, status in (
        ({}, 401),
        ({"Authorization": "Bearer wrong"}, 401),
        ({"X-Forwarded-For": "192.0.2.7"}, 401),
        ({"Authorization": "Bearer token"}, 200),
    ):
        assert own(idle_front, "metrics", headers=headers).status_code == status
