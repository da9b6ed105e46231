"""Lists of ids, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from filestore.errors import InputError
from filestore.text import read_lines

_HEADER = re.compile(
    r"((object|file ?set|fedora|member|page) ?)?(ids?|identifiers?|pids?|noids?|ur[il]s?)"
)
_INVISIBLE = " \t\r\n\u00a0\u200b\ufeff"
# How a spreadsheet shows a long number once it has rounded it.
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+")


def read_ids(path: str) -> Iterator[str]:
    """The column headed id (or pid, uri, ...), or else the first. `#` begins a comment line."""
    lines = (
        line
        for line in read_lines(path)
        if line.strip(_INVISIBLE + ",;") and not line.lstrip().startswith(("#", "```"))
    )
    opening = list(islice(lines, 10))
    if opening and re.fullmatch(r"sep=.\s*", opening[0]):
        delimiter = opening.pop(0)[4]
    else:
        delimiter = next((each for each in "\t;,|" if opening and each in opening[-1]), "\t")
    rows = csv.reader(chain(opening, lines), delimiter=delimiter, skipinitialspace=True)
    try:
        first = list(islice(rows, 10))
        column, start = _find_header(first)
        for row in chain(first[start:], rows):
            value = _clean(row[column]) if column < len(row) else ""
            if _ROUNDED.fullmatch(value):
                raise InputError(
                    f"{path} has {value}, an id that a spreadsheet rounded."
                    " Save that column as text."
                )
            if value:
                yield value
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as a list ({error}). Put one id on each line."
        ) from error


def _find_header(rows: list[list[str]]) -> tuple[int, int]:
    for number, row in enumerate(rows):
        names = [re.sub("[_-]", " ", _clean(cell).lower()) for cell in row]
        matching = [column for column, name in enumerate(names) if _HEADER.fullmatch(name)]
        if matching:
            return (names.index("id") if "id" in names else matching[0]), number + 1
        # Above a header may stand a title of several words, or group headings without digits.
        text = "".join(names)
        is_title = sum(map(bool, names)) == 1 and " " in text
        if not is_title and (len(names) == 1 or re.search(r"\d", text)):
            break
    return 0, 0


def _clean(cell: str) -> str:
    value = cell.strip(_INVISIBLE)
    return value[2:-1] if re.fullmatch(r'=".*"', value) else value
