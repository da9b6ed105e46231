import re
import shutil
from pathlib import Path

import requests
from flask import Flask
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from devtools.processes import deposit_app, free_port
from filestore.web import Filestore, create_app
from tests.disks import flip_bit

MARKUP = "<img src=x onerror=alert(1)>"


def test_in_a_browser_a_file_is_deposited_inspected_and_downloaded(site, page):
    site.serve()
    dialogs, fetched = [], []
    page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(site.enter_context(deposit_app(site.folder, site.settings, free_port())))
    script = b"<h1>Inert</h1><script>document.querySelector('h1').textContent = 'Ran'</script>"
    for name, mime_type, body in [
        (f"{MARKUP}.zip", "application/zip", b"old"),
        ("a.html", "text/html", script),
    ]:
        page.get_by_label("Object id").fill("ht722h861h")
        page.get_by_label("File").set_input_files(
            {"name": name, "mimeType": mime_type, "buffer": body}
        )
        page.get_by_label("Message").fill(MARKUP)
        page.get_by_role("button", name="Deposit").click()
        page.get_by_role("link", name=name).wait_for()
    with page.expect_download() as download:
        page.get_by_role("link", name=f"{MARKUP}.zip").click()
    assert Path(download.value.path()).read_bytes() == b"old"

    page.goto(site.url)
    page.get_by_role("searchbox").fill(" ht722h861h ")
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="ht722h861h").wait_for()
    assert page.get_by_role("cell", name=MARKUP, exact=True).count() == 2
    assert page.locator("img").count() == 0
    with page.expect_download() as download:
        page.get_by_role("link", name=f"{MARKUP}.zip").click()
    assert Path(download.value.path()).read_bytes() == b"old"
    page.get_by_role("link", name="a.html").first.click()
    page.wait_for_url("**/a.html")
    assert page.locator("h1").inner_text() == "Inert"
    assert not dialogs
    assert all(url.startswith("http://127.0.0.1:") for url in fetched)


def test_the_overview_and_the_metrics_show_damage_and_lag(site, store):
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = replica = str(site.folder / 'a "replica"')
    store.deposit(MARKUP, b"12345", filename="a")
    site.filestore("replicate")
    flip_bit(site.directory(MARKUP) / "data/a")
    site.filestore("audit", expect=1)
    store.deposit("unchecked", b"678")
    site.serve()
    families = text_string_to_metric_families(requests.get(f"{site.url}/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert found.items() >= {
        (("filestore_objects",), 2),
        (("filestore_bytes",), 8),
        (("filestore_damaged_objects",), 1),
        (("filestore_fixity_age_objects", "never"), 1),
        (("filestore_replica_lag_objects", replica), 1),
    }
    html = requests.get(site.url).text
    assert "checksum-mismatch" in html
    assert MARKUP not in html


def test_an_object_is_json_on_request(site, store):
    store.deposit("..", b"1", filename="\udcff")
    client = create_app(site.settings).test_client()
    record = client.get("/objects?id=..", headers={"Accept": "application/json"}).json
    assert (record["id"], record["version"], record["events"][0]["type"]) == ("..", 1, "ingestion")
    assert client.get(record["files"][0]["url"]).data == b"1"
    assert client.get("/objects?id=..").status_code == 200


def test_a_volume_that_goes_away_is_unavailable_and_not_empty(site):
    url = site.adapter().deposit("abc", b"1", "a").url
    site.serve()
    urls = [url, f"{site.url}/health", f"{site.url}/metrics"]
    assert [requests.get(each).status_code for each in urls] == [200] * 3
    shutil.rmtree(site.root)
    assert [requests.get(each).status_code for each in urls] == [503] * 3


def test_the_openapi_description_is_valid_and_has_every_route_of_the_api(site):
    app = create_app(site.settings)
    description = app.test_client().get("/openapi.json").json
    validate(description)
    routes = {re.sub("<.*>", "{}", rule.rule) for rule in app.url_map.iter_rules()}
    assert {re.sub("{.*}", "{}", path) for path in description["paths"]} == routes - {
        "/",
        "/objects",
        "/openapi.json",
    }


def test_the_extension_serves_from_someone_elses_app(site):
    app = Flask("theirs")
    app.config.update(site.settings)
    app.add_url_rule("/", "home", lambda: "Their home")
    extension = Filestore(app, url_prefix="/archive")
    with app.app_context():
        url = extension.adapter.deposit("abc", b"bytes", "a.txt").url
    client = app.test_client()
    assert [client.get(each).text for each in (url, "/")] == ["bytes", "Their home"]
    assert client.get("/archive/external/abc").location == url
    assert 'href="/archive/overview"' in client.get("/archive/objects/abc").text
