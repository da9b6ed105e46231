"""The cells of a workbook: xlsx, xlsb, xls or ods.

It is read by a process of its own, with a cap on its memory. The library sets aside room for every
cell up to the farthest one, and ends the process if there is none.
"""

import importlib.util
import io
import json
import resource
import subprocess
import sys

from filestore import limits
from filestore.errors import InputError, missing_extra

#: A cell is None where the spreadsheet made a date or a rounded number of what was typed.
Row = list[str | None]
MOST_MEMORY = 400 * 2**20
_SIGNS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_EXACT_BELOW = 10**15


def is_workbook(raw: io.BufferedReader) -> bool:
    """Whether the file begins as a workbook does. Nothing is consumed."""
    return raw.peek(4).startswith(_SIGNS)


def read_sheets(raw: io.BufferedReader, path: str) -> dict[str, list[Row]]:
    """Return the rows of each visible sheet that is not empty, by the sheet's name."""
    if not importlib.util.find_spec("python_calamine"):
        raise missing_extra(f"{path} is a spreadsheet. Save it as CSV, since reading it", "excel")
    data = raw.read(limits.SPREADSHEET.most + 1)
    limits.SPREADSHEET.check(len(data), path)
    # Nothing is imported from the user's directory.
    program = (
        "import runpy, sys; del sys.path[0]; runpy.run_module(sys.argv[1], run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, __name__], input=data, capture_output=True
    )
    if done.returncode:
        raise InputError(
            f"{path} is no spreadsheet, or is damaged, has a password, or needs over"
            f" {MOST_MEMORY // 2**20} MiB to be read. Save its ids as CSV."
        )
    sheets: dict[str, list[Row]] = json.loads(done.stdout)
    return sheets


def _text_of(value: object) -> str | None:
    """Return a cell as text, or None if the spreadsheet may have changed what was typed."""
    if isinstance(value, str):
        return value

    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _EXACT_BELOW:
        return str(int(value)) if value == int(value) else None
    return None


def _print_sheets() -> None:
    """In the child process: read a workbook from standard input, and print it as JSON."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_DATA, (_cap(), _cap()))
    workbook, sheets = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read())), {}
    for about in workbook.sheets_metadata:
        if (about.typ, about.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible):
            rows = workbook.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            if any(cell != "" for row in rows for cell in row):
                sheets[about.name] = [list(map(_text_of, row)) for row in rows]
    print(json.dumps(sheets))


def _cap() -> int:
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    return MOST_MEMORY if hard == resource.RLIM_INFINITY else min(hard, MOST_MEMORY)


if __name__ == "__main__":
    _print_sheets()
