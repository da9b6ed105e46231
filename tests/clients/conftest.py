import json

import pytest

from devtools.processes import PROJECT

GEM = PROJECT / "clients/valkyrie"
_PRELUDE = """
require "json"
require "pathname"
require "stringio"
require "valkyrie/filestore/client"
client = Valkyrie::Filestore::Client.from_env
given = JSON.parse(STDIN.read)
def failure
  yield
  nil
rescue Valkyrie::Filestore::Error => e
  [e.class.name.split("::").last, e.message]
end
"""


@pytest.fixture
def ruby(program):
    """Runs Ruby that has `client`, `given` and `failure { }`, and returns its last value."""

    def run(site, script, given=None, **settings):
        script = f"{_PRELUDE}puts JSON.generate([begin\n{script}\nend])"
        path = site.write("script.rb", script.encode())
        command = (program("ruby"), "-w", "-I", GEM / "lib", path)
        ended = site.run(command, stdin=json.dumps(given).encode(), **settings)
        assert str(GEM) not in ended.errors  # no warnings
        return json.loads(ended.output)[0]

    return run
