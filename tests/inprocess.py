"""The `filestore` command in the test's own process, where a case costs no start-up."""

import os

from click.testing import CliRunner

from filestore import FilestoreError
from filestore.cli import cli
from tests.sites import Ended


class Filestore:
    def __init__(self, site, monkeypatch):
        self._site = site
        monkeypatch.chdir(site.folder)

    def __call__(self, *words, expect=0, **settings):
        before = dict(os.environ)
        environment = {name: str(value) for name, value in (self._site.settings | settings).items()}
        try:
            result = CliRunner().invoke(cli, list(map(str, words)), env=environment)
        finally:
            for name in os.environ.keys() - before.keys():
                del os.environ[name]
        error = result.exception
        if isinstance(error, FilestoreError):
            ended = Ended(error.exit_code, result.stdout_bytes, f"{result.stderr}Error: {error}\n")
        elif error and not isinstance(error, SystemExit):
            raise error
        else:
            ended = Ended(result.exit_code, result.stdout_bytes, result.stderr)
        assert ended.status == expect, ended.text
        return ended
