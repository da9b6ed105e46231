"""config/ is what the templates give. `python -m tests.setup.test_templates` writes it anew."""

import os
import subprocess
from dataclasses import replace

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from devtools.processes import PROJECT
from filestore.inputs.config import DEFAULT_HOST
from filestore.inputs.envfiles import read_as_systemd, read_env_file, setting_line
from filestore.setup.installation import Installation
from filestore.setup.rendering import SETTINGS_FILE, render_settings, render_site_files

CONFIG = PROJECT / "config"
# It reads a file with systemd's own parser, and prints it for a shell.
GENERATOR = "/usr/lib/systemd/user-environment-generators/30-systemd-environment-d-generator"


def examples():
    settings = {
        "REPOSITORY_FILESTORE": "/srv/binaries",
        "REPOSITORY_FILESTORE_HOST": DEFAULT_HOST,
        "REPOSITORY_EXTERNAL_FILES": "true",
    }
    return render_site_files(Installation()) | {SETTINGS_FILE: render_settings(settings)}


def test_config_holds_what_the_templates_give():
    shipped = {path.name: path.read_text() for path in CONFIG.iterdir() if path.is_file()}
    del shipped["gunicorn.conf.py"]
    assert shipped == examples()


@pytest.mark.parametrize(
    ("mount_point", "unit"),
    [("/", "-.mount"), ("/srv/my-files/bü 1", r"srv-my\x2dfiles-b\xc3\xbc\x201.mount")],
)
def test_a_mount_is_named_as_systemd_names_it(mount_point, unit):
    assert replace(Installation(), mount_point=mount_point).mount_unit == unit


@given(value=st.text("ab'\"\\$`#;& =~%é*!(", max_size=12))
@example(value="it's $5\\")
def test_a_written_value_is_read_alike_by_systemd_a_shell_and_us(tmp_path, value):
    path = tmp_path / "env"
    path.write_text(f"{setting_line('FEDORA_PASSWORD', value)}\nFEDORA_USER='a \"b'\n")
    expected = {"FEDORA_PASSWORD": value, "FEDORA_USER": 'a "b'}
    assert read_env_file(str(path)) == read_as_systemd(str(path)) == expected
    shell = ["sh", "-c", '. "$0"; printf %s "$FEDORA_PASSWORD"', path]
    assert subprocess.check_output(shell, text=True) == value


@pytest.mark.parametrize(
    "text",
    [
        "export A=1\nB=2\n",
        "A=1 # the first\nB='2' # the second\n",
        "A = 1 \t\r\nB\r\n;C=3\n",
        "\ufeffA=1\nB=2\n",
        'A="one\ntwo" three\nB=a\\\nb\nC=a"b c"\n',
        "A='1\nB=2\n",
        'A="a\\"b\\x"\nB=a\\ b\n',
    ],
)
def test_we_know_how_systemd_reads_a_file(tmp_path, program, text):
    (path := tmp_path / "environment.d/a.conf").parent.mkdir()
    path.write_bytes(text.encode())
    environ = {"XDG_CONFIG_HOME": str(tmp_path), "PATH": os.defpath}
    printed = subprocess.run([program(GENERATOR)], env=environ, capture_output=True, text=True)
    # It prints control characters as C does.
    show = 'set -a; eval "$0"; for n in A B C; do printf "%s\\0" "${!n-unset}"; done'
    values = subprocess.check_output(["bash", "-c", show, printed.stdout], text=True, env=environ)
    ours = read_as_systemd(str(path))
    assert [ours.get(name, "unset").replace("\n", "\\n") for name in "ABC"] == values.split("\0")[
        :3
    ]


if __name__ == "__main__":
    for name, text in examples().items():
        (CONFIG / name).write_text(text)
