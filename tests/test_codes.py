"""The source and the manual use the codes that filestore/codes.py declares, and no others.

`python -m tests.test_codes` writes the tables of docs/codes.md anew.
"""

import ast
import re

import pytest

from devtools.processes import PROJECT
from filestore.codes import CODES, SECTIONS, Effect
from filestore.index import findings

PAGE = PROJECT / "docs/codes.md"
SOURCES = [
    path
    for package in ("filestore", "migrate")
    for path in (PROJECT / package).rglob("*.py")
    if path.name != "codes.py"
]
OUTCOMES = {findings.OK, findings.UNCHECKED, findings.REPAIRED}


def words_in(node):
    """The strings that an expression can have or hold, as far as they are spelled out."""
    if isinstance(node, ast.Constant):
        return [node.value] if re.fullmatch("[a-z]+(-[a-z]+)*", str(node.value)) else []
    if isinstance(node, ast.IfExp):
        return words_in(node.body) + words_in(node.orelse)
    return [word for each in getattr(node, "elts", ()) for word in words_in(each)]


def is_called_code(node):
    return getattr(node, "id", getattr(node, "attr", getattr(node, "value", None))) == "code"


def codes_at(node, has_notes):
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("Error"):
        return [word for each in node.args[1:2] for word in words_in(each)]
    if isinstance(node, ast.Assign) and is_called_code(node.targets[0]):
        return words_in(node.value)
    if isinstance(node, ast.Compare) and is_called_code(node.left):
        return words_in(node.comparators[0])
    if isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        return [word for key, value in pairs if is_called_code(key) for word in words_in(value)]
    if has_notes and isinstance(node, ast.Tuple) and len(node.elts) == 2:
        # A note is a code and a sentence.
        text = ast.unparse(node.elts[1])
        is_sentence = text in ("message", "SUSPECT") or re.match("f?['\"].* ", text)
        return words_in(node.elts[0]) if is_sentence else []
    return []


@pytest.mark.integration
def test_every_code_in_the_source_is_declared():
    used = {
        (code, path.name)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        for code in codes_at(node, has_notes=path.is_relative_to(PROJECT / "migrate"))
    }
    constants = (value for name, value in vars(findings).items() if name.isupper())
    used |= {(each, "findings.py") for each in constants if isinstance(each, str)}
    assert {"bad-input", "host-down", "not-relinked", "orphan"} <= {code for code, _ in used}
    assert [(code, where) for code, where in used if code not in {*CODES, *OUTCOMES}] == []


def test_every_declared_code_is_used_and_declared_once():
    source = "".join(path.read_text() for path in SOURCES)
    assert [code for code in CODES if f'"{code}"' not in source] == []
    declared = re.findall(r'^    "([a-z-]+)": ', (PROJECT / "filestore/codes.py").read_text(), re.M)
    assert sorted(declared) == sorted(CODES)


def row(code, effect, text):
    """The page's introduction gives the usual effect, so a row names only another."""
    other = "" if effect is Effect.FAILS else f" ({effect.value})"
    return f"| `{code}` | {text}{other} |\n"


def tables():
    return "".join(
        f"\n## {heading}\n\n| code | meaning, and what to do |\n|---|---|\n"
        + "".join(row(code, *meaning) for code, meaning in codes.items())
        for heading, codes in SECTIONS.items()
    )


def introduction():
    return PAGE.read_text().partition("\n## ")[0]


def test_the_manuals_page_has_every_code_as_it_is_declared():
    assert PAGE.read_text() == introduction() + tables()


def test_no_table_of_codes_in_the_manual_has_another():
    named = {
        code
        for page in (PROJECT / "docs").rglob("*.md")
        for table in re.findall(r"^\| code \|.*\n((?:\|.*\n)+)", page.read_text(), re.M)
        for row in table.splitlines()
        for code in re.findall("`([^`]+)`", row.split("|")[1])
    }
    assert named == set(CODES)


if __name__ == "__main__":
    PAGE.write_text(introduction() + tables())
