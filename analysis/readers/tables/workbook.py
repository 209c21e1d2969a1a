"""Reads the rows of one sheet of an xlsx workbook."""

import itertools
import warnings
import zipfile
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.readers.tables.cells import is_number
from labctl.analysis.readers.tables.text_file import Row

MOST_UNPACKED_BYTES = 100_000_000
MOST_COLUMNS = 1000
MOST_ROWS = 1 << 20  # as in Excel


def read_sheet(path: Path, sheet: str | None) -> tuple[list[Row], list[str]]:
    """The rows that are not blank, and what was assumed."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MOST_UNPACKED_BYTES:
                raise InputError(
                    f"it unpacks to more than the limit of {MOST_UNPACKED_BYTES / 1e6:g} MB. Save it as CSV."
                )
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {each.title: each for each in workbook.worksheets}
            name = _choose(sheets, sheet)
            notes = (
                [f"Read sheet {name}, the only one with a table."] if len(sheets) > 1 and not sheet else []
            )
            return _rows(sheets[name], MOST_ROWS), notes
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError("it is not an xlsx workbook, or it is damaged. Save it again, or as CSV.") from error


def _choose(sheets: dict[str, Any], wanted: str | None) -> str:
    if wanted is not None:
        names = {str(number): name for number, name in enumerate(sheets, 1)} | {name: name for name in sheets}
        if wanted not in names:
            raise InputError(f"there is no sheet {wanted!r}. {suggest(wanted, sheets)}")
        return names[wanted]
    filled = [
        name
        for name, sheet in sheets.items()
        if sum(sum(map(is_number, row.cells)) >= 2 for row in _rows(sheet, 1000)) >= 2
    ]
    if len(filled) > 1:
        raise InputError(f"several sheets hold tables: {', '.join(filled)}. Choose one with --sheet.")
    return next(iter(filled or sheets))


def _rows(sheet: Any, most: int) -> list[Row]:
    sheet.reset_dimensions()  # some programs write a wrong size
    rows = []
    for line, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), most), 1):
        cells = ["" if value is None else str(value).strip() for value in values[:MOST_COLUMNS]]
        if any(cells):
            rows.append(Row(line, cells, comment=cells[0].startswith("# ")))
    return rows
