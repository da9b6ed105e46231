"""Env files. A line means what it would to a shell, or is refused by its number.

Nothing is expanded, as systemd expands nothing. No error quotes a line: it may hold a password.
"""

import io
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches

from dotenv.parser import Binding, parse_stream

from filestore import limits
from filestore.errors import ConfigurationError
from filestore.text import is_undecoded, numbered_lines, reading, warn

#: Where `filestore setup /etc/filestore` leaves the settings.
USUAL_SETTINGS_FILE = "/etc/filestore/filestore.env"
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_OURS = ("REPOSITORY_", "FEDORA_")
_ENDINGS = (
    *("HOST", "ID", "INDEX", "REPLICAS", "SECRET", "READ_CREDENTIALS", "WRITE_CREDENTIALS"),
    *("TRUSTED_NETWORKS", "TRUSTED_PROXIES", "CORS_ORIGINS", "MAX_UPLOAD", "NOTIFY"),
    *("PUBLIC", "TRIAL"),
)
_KNOWN = {
    *("REPOSITORY_FILESTORE", "REPOSITORY_EXTERNAL_FILES", "REPOSITORY_MIGRATION_LOG"),
    *("REPOSITORY_MIGRATION_ERROR_LOG", "FEDORA_URL", "FEDORA_USER", "FEDORA_PASSWORD"),
    *(f"REPOSITORY_FILESTORE_{ending}" for ending in _ENDINGS),
    *(limit.variable for limit in limits.ALL if limit.variable),
}
_SECRET = ("PASSWORD", "SECRET", "CREDENTIALS", "NOTIFY")
_SEVERAL = re.compile(rf"[\s;]{_NAME}=")
_COMMENTED = re.compile(r"""\A((?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|\s(?!#)|[^'"\\\s])*)\s#.*""")
_NOT_A_SETTING = "is not NAME=value. Fix that line"
# What no path or URL in an unquoted value is meant to hold.
_COMMAND = re.compile(r"&&|\|\||;\s|;\Z|\\\Z|\s(\S*/)?(filestore(-migrate)?|gunicorn|python3?)\s")
# One assignment or comment, as systemd's src/basic/env-file.c reads it. Up to its release 253, a
# backslash carries a comment on to the next line.
_SYSTEMD_QUOTED = r"""'([^']*)(?:'|\Z)|"((?:[^"\\]|\\.?)*)(?:"|\Z)"""
_SYSTEMD_LINE = re.compile(
    r"[#;](?:[^\r\n\\]|\\.?)*"
    r"|(?P<name>[^ \t\r\n][^=\r\n]*)"
    rf"(?:=(?P<quoted>(?:[ \t]*(?:{_SYSTEMD_QUOTED}))*)[ \t]*(?P<rest>(?:[^\r\n\\]|\\.?)*))?",
    re.DOTALL,
)


def is_setting(name: str) -> bool:
    """Whether this variable is one of our settings."""
    return name in _KNOWN


def usual_settings_file(environ: Mapping[str, str]) -> str | None:
    """Return the machine's own settings file, if it has one and the environment names no store."""
    is_wanted = not environ.get("REPOSITORY_FILESTORE", "").strip()
    return USUAL_SETTINGS_FILE if is_wanted and os.path.exists(USUAL_SETTINGS_FILE) else None


def setting_line(name: str, value: str) -> str:
    """Return a line that gives this value to systemd, to a shell and to `read_env_file` alike."""
    if is_undecoded(value) or re.search(r"[\x00-\x1f\x7f\x85\u2028\u2029]", value):
        raise ConfigurationError(
            f"{name} holds a line break, a control character or text that is not UTF-8, which a"
            " settings file cannot. Give it another value."
        )
    if re.fullmatch(r"[\w@+=:,./-]*", value, re.ASCII):
        return f"{name}={value}"
    # Only between double quotes do the three agree on a single quote or a backslash.
    escaped = re.sub(r"['\\]+", lambda run: "'\"" + run[0].replace("\\", "\\\\") + "\"'", value)
    return f"{name}='{escaped}'"


def read_as_systemd(path: str) -> dict[str, str] | None:
    """Return what systemd's EnvironmentFile= gives a service, or None if it refuses the file."""
    with reading(path) as raw:
        text = raw.read().decode(errors="surrogateescape")
    if "\0" in text:
        return None
    values = {}
    for line in _SYSTEMD_LINE.finditer(text):
        if line["rest"] is None:
            continue
        value = "".join(
            single or re.sub(r'\\(?:(["\\`$])|\n)', r"\1", double)
            for single, double in re.findall(_SYSTEMD_QUOTED, line["quoted"], re.DOTALL)
        )
        value += re.sub(r"\\(?:([^\r\n])|[\r\n]|\Z)|[ \t]+\Z", r"\1", line["rest"])
        if is_undecoded(line["name"] + value):
            return None
        if re.fullmatch(_NAME, name := line["name"].rstrip(" \t")):
            values[name] = value
    return values


def near_misses(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each name that is nearly one of ours, with that one. Others may be an application's."""
    for name in names:
        if name not in _KNOWN and (close := get_close_matches(name.upper(), _KNOWN, 1, 0.83)):
            yield name, close[0]


def read_env_file(path: str) -> dict[str, str]:
    """Return the variables that a file sets. Raises, by its number, for a line that is unclear."""
    lines, size = [], 0
    with reading(path) as raw:
        for number, line in numbered_lines(raw, path, limits.SETTING):
            limits.SETTINGS.check(size := size + len(line), path)
            # dotenv takes quadratic time over a run of spaces.
            longest = max(map(len, re.findall(r"[^\S\n]+", line)), default=0)
            limits.SPACES.check(longest, f"{path}, line {number},")
            lines.append(line)
    values = {}
    for binding in parse_stream(io.StringIO("".join(lines))):
        try:
            values.update(_settings_in(binding))
        except ValueError as error:
            original = binding.original.string
            number = binding.original.line + original[: -len(original.lstrip())].count("\n")
            raise ConfigurationError(f"{path}, line {number}, {error}.") from None
    for name, meant in near_misses(values):
        warn(f"{path} sets {name}, which is not read. Did you mean {meant}?")
    return values


def _settings_in(binding: Binding) -> dict[str, str]:
    """Return what one line sets. Raises ValueError, with the reason, if that is unclear."""
    if not (binding.key or binding.error):
        return {}
    line = binding.original.string.strip()
    written = line.partition("=")[2]
    if binding.key and binding.value is not None and not binding.error:
        is_quoted = written.lstrip()[:1] in ("'", '"')
        if re.match(r"[ \t]+#", written):
            return {binding.key: ""}
        if is_quoted or not (_SEVERAL.search(binding.value) and _may_be_several(binding)):
            _check(binding.key, binding.value, written.lstrip()[:1] if is_quoted else "")
            return {binding.key: binding.value}
    return _as_a_shell_reads(line)


def _may_be_several(binding: Binding) -> bool:
    """Whether an unquoted value looks like further settings on the same line.

    A semicolon with no space after it is as likely a part of a password.
    """
    value = binding.value or ""
    return bool(re.search(rf"\s{_NAME}=", value)) or any(f";{prefix}" in value for prefix in _OURS)


def _as_a_shell_reads(line: str) -> dict[str, str]:
    """Parse a line that has several settings, as a shell would."""
    lexer = shlex.shlex(_COMMENTED.sub(r"\1", line, count=1), posix=True, punctuation_chars=";&")
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        words = [word for word in lexer if word not in ("export", ";", "&&")]
    except ValueError:
        raise ValueError("has a quote that is not closed. Close it") from None
    if not words or not all(re.match(f"{_NAME}=", word) for word in words):
        raise ValueError(_NOT_A_SETTING)
    values = {name: value for name, _, value in (word.partition("=") for word in words)}
    for name, value in values.items():
        _check(name, value, "'" if f"{name}='" in line else '"')
    return values


def _check(name: str, value: str, quote: str) -> None:
    """Raise ValueError if a setting is unlikely to mean what its author meant."""
    if not name.isascii() or not name.isprintable():
        raise ValueError("has a name with an invisible or unusual character. Type it again")
    if not name.upper().startswith(_OURS):
        return
    if is_undecoded(value):
        raise ValueError("is not UTF-8 or UTF-16 text. Save it as UTF-8")
    if "\0" in value or not re.fullmatch("[A-Z0-9_]+", name):
        raise ValueError("is not NAME=value, with the name in capitals. Fix that line")
    if not quote and re.fullmatch("[\u2018\u201c\u201e].*[\u2019\u201c\u201d]", value):
        raise ValueError("has curly quotes. Type straight ones")
    if name.endswith(_SECRET) or quote == "'":
        return
    # In a URL, %C3%A9 is a letter.
    plain = re.sub("%[0-9A-Fa-f]{2}", "", value) if "://" in value else value
    if re.search(r"\$[A-Za-z_{(]|`", value) or re.search(r"%[A-Za-z_][\w()]*%", plain):
        raise ValueError(
            "has a variable or a command, and those are not expanded here."
            " Write the value out, or put it in single quotes"
        )
    if not quote and _COMMAND.search(value):
        raise ValueError("goes on after its value. Give each setting a line of its own")
