"""Lists of ids, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from filestore import limits
from filestore.errors import InputError
from filestore.inputs.spreadsheets import is_workbook, read_sheets
from filestore.text import numbered_lines, reading, refuse_undecoded, warn

#: A line's number, and its cells.
_Row = tuple[int, Sequence[str | None]]
_Line = tuple[int, str]
_OPENING = 20
_HEADER = re.compile(
    r"((object|file ?set|fedora|member|page|work|item) ?)?(ids?|identifiers?|pids?|noids?|ur[il]s?)"
)
# The last is a no-break space as Windows-1252 has it.
_INVISIBLE = " \t\r\n\u00a0\u200b\u200e\u200f\u202a\u202c\u202d\u202f\u3000\ufeff\udca0"
# How a spreadsheet shows a long number once it has rounded it.
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+")
_FILLER = re.compile(r"""[\s,;|"\u200b\ufeff]*|[-=|:+ \t]{3,}|```.*""")
_ERROR = re.compile(
    r"#(N/A|NV|(REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC|ERROR|BEZUG|WERT|VALEUR)!|(NAME|NOM)\?)(?!\w)"
)
_DIVIDERS = ("\t", ";", ",", r"\|", "  +")
_BULLET = re.compile(r"\s*([-*\u2022]|\d{1,7}[.)])[ \t]+")
_OTHER_FORMATS = {
    r"ID;P": "SYLK",
    r"TABLE\n0,1": "DIF",
    r"%PDF": "PDF",
    r"\{\\rtf": "rich text",
    r"(?i)\s*<(\?xml|html|!doctype|table)|MIME-Version:": "XML or a web page",
    r"\s*(\[\s*[\"{'\]]|\{\s*\")": "JSON",
}
_END = "\ue000the end"
_ONE_EACH = "Put one id on each line, or head their column `id`"


def read_ids(path: str) -> Iterator[str]:
    """Yield the ids in a text file, a CSV file or a workbook.

    They are the column headed id (or pid, uri, ...), or else the first. `#` begins a comment
    line. A file of one line may have several ids on it.
    """
    with reading(path) as raw:
        rows = _rows_of_workbook(raw, path) if is_workbook(raw) else _rows_of_text(raw, path)
        opening = list(islice(rows, _OPENING))
        if header := _find_header(opening):
            column, start = header
            heading, body = opening[start][1], chain(opening[start + 1 :], rows)
            _doubt_other_columns(opening[start:], column, path)
            # Files that were joined repeat their header.
            below = ((number, row) for number, row in body if row != heading)
            yield from _checked(_column_of(below, column, path), path)
        else:
            yield from _checked(_unheaded(opening, rows, path), path)


def _column_of(rows: Iterable[_Row], column: int, path: str) -> Iterator[tuple[int, str | None]]:
    """Yield each row's number and its cell in `column`. Warn of a row that has only others."""
    for number, row in rows:
        if column < len(row) and (row[column] is None or _clean(row[column])):
            yield number, row[column]
        elif any(cell is None or _clean(cell) for cell in row):
            warn(f"{path}, line {number}, has other cells but no id, and is left out.")


def _doubt_other_columns(rows: Sequence[_Row], column: int, path: str) -> None:
    """Warn or raise if another column may be the ids that are meant.

    `rows` begin with the header, which may name more than one column as ids.
    """
    (number, heading), body = rows[0], [row for _, row in rows[1:]]

    def values(place: int) -> list[str]:
        return [_clean(row[place]) for row in body if place < len(row) and _clean(row[place])]

    for other in _id_columns(heading):
        if values(other) in ([], values(column)):
            continue
        taken, rival = _clean(heading[column]), _clean(heading[other])
        doubt = f"{path}, line {number}, heads both {taken} and {rival} as ids"
        if re.search("(?i)pid|noid", rival) and all(map(str.isdecimal, values(column))):
            raise InputError(f"{doubt}. Rename or remove the column that is not meant.")
        warn(f"{doubt}. The first of those is read; rename it if the other is meant.")


def _is_comment(start: str) -> bool:
    return start.startswith("#") and not _ERROR.match(start)


def _uncommented(rows: Iterable[_Row], path: str | None) -> Iterator[_Row]:
    """Yield the rows that are not comments.

    A row that begins with `#` is a comment, unless it heads the ids, as `#,id,title` does.

    With a `path`, a comment that may be a row of the table is named.
    """
    candidate: _Row | None = None
    column: int | None = None
    seen = 0
    for number, row in rows:
        is_comment = _is_comment(next(filter(None, map(_clean, row)), ""))
        seen += not is_comment
        if not is_comment and seen > _OPENING:
            yield number, row
            continue
        cells = _cells_of(row)
        columns = _id_columns(cells)
        if not is_comment:
            if column is None and columns:
                column = columns[0]
            elif column is None and candidate:
                named = _id_columns(_cells_of(candidate[1]))
                if named[0] < len(cells):
                    column = named[0]
                    if path and _clean(_cells_of(candidate[1])[0]).startswith("# "):
                        warn(f"{path}, line {candidate[0]}, is read as the header, not a comment.")
                    yield candidate
            candidate = None
            yield number, row
        elif column is None:
            # In `# id,url` the first column is the ids', as it is with no header.
            if columns and not _id_columns([_clean(cells[0]).lstrip("# ")]):
                candidate = number, row
        elif path and 0 < column < len(cells) and not columns:
            warn(f"{path}, line {number}, begins with #, so it is left out as a comment.")


def _cells_of(row: Sequence[str | None]) -> Sequence[str | None]:
    """Return a row's cells. An unsplit line is split to show a header, or else the most cells."""
    if len(row) > 1:
        return row
    ways = [re.split(divider, (row[0] or "").replace('"', "")) for divider in _DIVIDERS]
    return max(ways, key=lambda cells: (bool(_id_columns(cells)), len(cells)))


def _id_columns(row: Sequence[str | None]) -> list[int]:
    """Return the columns that a header names as ids, the likeliest first."""
    names = [re.sub("[_-]", " ", _clean(cell).lower().rstrip(":*")) for cell in row]
    matching = [column for column, name in enumerate(names) if _HEADER.fullmatch(name)]
    return sorted(matching, key=lambda column: names[column] != "id")


def _checked(cells: Iterable[tuple[int, str | None]], path: str) -> Iterator[str]:
    """Yield each cell's id. Raise if a spreadsheet or a wrong encoding has spoiled one."""
    for number, cell in cells:
        value = _clean(cell)
        if cell is None or _ROUNDED.fullmatch(value):
            raise InputError(
                f"{path}, line {number}, has {value or 'an id'} that a spreadsheet rounded, or took"
                " for a date. Make that column text, and enter the ids again."
            )
        if _ERROR.match(value):
            raise InputError(
                f"{path}, line {number}, has the spreadsheet error {value[:20]} for an id."
                " Fix that cell, or remove the line."
            )
        refuse_undecoded(value, path, number)
        if len(value) > limits.ID.most:
            limits.ID.check(len(value), f"The id in {path}, line {number},")
        if re.search("[\0\n]", value):
            raise InputError(f"{path}, line {number}, has a cell that is no one id. {_ONE_EACH}.")
        if value:
            yield value


def _rows_of_workbook(raw: io.BufferedReader, path: str) -> Iterator[_Row]:
    def filled(rows: Sequence[Sequence[str | None]]) -> Iterator[_Row]:
        for number, row in enumerate(rows, 1):
            if any(cell is None or _clean(cell) for cell in row):
                yield number, row

    def is_headed(name: str) -> bool:
        rows = _uncommented(filled(sheets[name]), None)
        return bool(_find_header(list(islice(rows, _OPENING))))

    sheets = read_sheets(raw, path)
    headed = list(filter(is_headed, sheets))
    if len(names := headed or list(sheets)) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant: {', '.join(names[:5])}."
            " Save the right one as a file of its own."
        )
    return _uncommented(filled(sheets[names[0]] if names else []), path)


def _rows_of_text(raw: io.BufferedReader, path: str) -> Iterator[_Row]:
    """Return the rows of a text file, whose layout is guessed from its first lines."""
    whole = ((n, [t]) for n, t in numbered_lines(raw, path) if not _FILLER.fullmatch(t.strip()))
    lines = ((number, row[0] or "") for number, row in _uncommented(whole, path))
    opening = list(islice(lines, _OPENING))
    texts = [text for _, text in opening]
    for sign, name in _OTHER_FORMATS.items():
        if re.match(sign, "".join(texts[:2])):
            raise InputError(f"{path} is {name}. Save it as CSV, xlsx or plain text.")
    if texts and re.fullmatch(r'"?sep=[^"\s]"?\s*|sep=\t\s*', texts[0]):
        return _split(chain(opening[1:], lines), texts[0].lstrip('"')[4], path)
    if texts and all(map(_BULLET.match, texts)):
        return ((n, [_BULLET.sub("", text, count=1)]) for n, text in chain(opening, lines))
    if delimiter := _delimiter_of(opening):
        return _split(chain(opening, lines), delimiter, path)
    aligned = [(n, re.split(r"  +", text.strip())) for n, text in opening]
    if (header := _find_header(aligned)) and len(aligned[header[1]][1]) > 1:
        if header[0]:
            raise InputError(f"{path} has columns that only spaces divide. Save it as CSV.")
        return ((n, re.split(r"  +", text.strip())) for n, text in chain(opening, lines))
    if len(texts) == 1 and len(words := texts[0].split()) > 1 and _are_alike(words, surely=True):
        return iter([(opening[0][0], words)])
    return _split(chain(opening, lines), "\t", path)


def _delimiter_of(opening: list[_Line]) -> str | None:
    """Return the delimiter that shows a header of several columns, or else the commonest."""
    present = [sign for sign in "\t;,|" if any(sign in text for _, text in opening)]
    for delimiter in present:
        rows = [(n, text.replace('"', "").split(delimiter)) for n, text in opening]
        if (header := _find_header(rows)) and len(rows[header[1]][1]) > 1:
            return delimiter
    if _find_header([(n, [text]) for n, text in opening]):
        return None  # one column, whose ids may hold any of them
    return max(present, key=lambda sign: sum(sign in text for _, text in opening), default=None)


def _split(lines: Iterable[_Line], delimiter: str, path: str) -> Iterator[_Row]:
    """Parse lines as CSV, and yield each row with the number of its first line."""
    numbers: list[int] = []

    def feed() -> Iterator[str]:
        for number, text in chain(lines, [(0, _END)]):
            numbers.append(number)
            yield text

    try:
        for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if row == [_END]:
                return
            if not numbers[-1]:
                raise csv.Error("a quote is not closed")
            yield numbers[0], row
            numbers.clear()
    except csv.Error as error:
        raise InputError(
            f"{path}, line {numbers[0]}, cannot be read as a list ({error}). {_ONE_EACH}."
        ) from error


def _find_header(rows: Sequence[_Row]) -> tuple[int, int] | None:
    """Return the column of the ids and the header's index among the rows, or None."""
    for place, (_, row) in enumerate(rows):
        if matching := _id_columns(row):
            return matching[0], place
        # Above a header may stand titles and notes, but nothing that reads as an id.
        first = next(filter(None, map(_clean, row)), "")
        if _are_alike([first], surely=True) and not re.fullmatch(r".*:|[\d./-]{8,10}", first):
            break
        if " " not in first and all(len(cells) == 1 for _, cells in rows):
            break
    return None


def _unheaded(
    opening: list[_Row], rest: Iterator[_Row], path: str
) -> Iterator[tuple[int, str | None]]:
    """Yield the first column of a list with no header. Raise if other cells may be ids too."""
    filled = [(n, [cell for cell in row if cell is None or _clean(cell)]) for n, row in opening]
    for number, cells in filled:
        values = list(map(_clean, cells))
        if len(filled) == 1 and _are_alike(values):
            yield from ((number, cell) for cell in cells)
            return
        is_described = all(" " in value or not value for value in values[1:])
        if len(values) > 1 and not is_described and _may_be_ids(values, len(filled)):
            raise InputError(f"{path}, line {number}, may have several ids. {_ONE_EACH}.")
    starts = (n for _, row in opening for n, cell in enumerate(row) if cell is None or _clean(cell))
    column = min(starts, default=0)
    yield from _column_of(chain(opening, rest), column, path)


def _may_be_ids(values: list[str], line_count: int) -> bool:
    have_one_length = len(set(map(len, values))) == 1
    return (
        line_count == 1
        or _are_alike(values[:2], surely=True)
        or (have_one_length and _are_alike(values))
    )


def _are_alike(values: Sequence[str], *, surely: bool = False) -> bool:
    """Whether they have one shape; and, for `surely`, one that mere words do not have."""
    shapes = {
        tuple(bool(re.search(sign, value)) for sign in (r"\s", r"\d", ":", r"\.", r"\D"))
        for value in values
    }
    has_space, has_digit, has_colon, *_ = min(shapes, default=(True,) * 3)
    return len(shapes) == 1 and not has_space and (has_digit or has_colon or not surely)


def _clean(cell: str | None) -> str:
    """Return a cell's text without the invisible characters and quotes around it."""
    value = (cell or "").strip(_INVISIBLE)
    if re.fullmatch(r'=".*"', value):
        return value[2:-1]
    return value[1:-1] if re.fullmatch("\u201c.+\u201d|\u2018.+\u2019|`.+`", value) else value
