import sys

import pytest
import requests

from tests.disks import read

SETTINGS = """
INSTALLED_APPS.append("papers")
STORAGES = {
    "default": {"BACKEND": "filestore.django.FilestoreStorage"},
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
"""
MODELS = """
from django.db import models

class Paper(models.Model):
    file = models.FileField(upload_to="papers/2026")
"""
SCRIPT = """
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage as storage
from papers.models import Paper

assert storage.listdir("") == ([], [])
for content in (b"first", "second"):
    Paper.objects.create(file=ContentFile(content, name="thèse.pdf"))
first, second = (paper.file for paper in Paper.objects.order_by("id"))
assert first.name == "papers/2026/thèse.pdf" != second.name
assert storage.listdir("") == (["papers"], [])
assert storage.listdir("papers/") == (["2026"], [])
assert len(storage.listdir("papers/2026")[1]) == 2
for _ in range(2):
    with second.open() as file:
        assert (file.read(), second.size) == (b"second", 6)
assert storage.get_modified_time(first.name).tzinfo
with storage.open(second.name, "r") as file:
    assert file.read() == "second"
assert storage.url("papers/none.pdf").partition("?")[0].endswith("/data/none.pdf")
again = type(storage._wrapped)(allow_overwrite=True)
assert {again.save("a.txt", ContentFile(b"a"), max_length=5) for _ in range(2)} == {"a.txt"}
assert len(again.save("n" * 50 + ".txt", ContentFile(b"a"), max_length=20)) <= 20
assert again.get_created_time("a.txt") <= again.get_modified_time("a.txt")
print(first.url, second.url)
name = first.name
first.delete()
assert not storage.exists(name)
assert len(storage.listdir("papers/2026")[1]) == 1
"""


@pytest.mark.integration
def test_a_real_django_project_saves_lists_opens_and_deletes(site):
    site.settings["REPOSITORY_FILESTORE_SECRET"] = "a-key"
    manage = (sys.executable, "manage.py")
    site.run((sys.executable, "-m", "django"), "startproject", "library", ".")
    site.run(manage, "startapp", "papers")
    with open(site.folder / "library/settings.py", "a") as settings:
        settings.write(SETTINGS)
    site.write("papers/models.py", MODELS.encode())
    site.run(manage, "makemigrations", "papers")
    site.run(manage, "migrate", "papers")
    deleted, kept = site.run(manage, "shell", "-c", SCRIPT).output.split()[-2:]
    site.serve()
    assert (requests.get(deleted).status_code, requests.get(kept).content) == (410, b"second")
    site.store.revert("papers/2026/thèse.pdf")
    assert read(site.store, "papers/2026/thèse.pdf") == b"first"
