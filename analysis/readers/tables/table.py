"""Reads a text file or a workbook as a table of named numeric columns."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError, suggest
from labctl.analysis.readers.tables.cells import MARKS, decimal_mark, is_number, to_number
from labctl.analysis.readers.tables.headings import Heading, fold
from labctl.analysis.readers.tables.preamble import find_layout, is_summary
from labctl.analysis.readers.tables.text_file import SEPARATORS, Row, TextFile, find_separator, split_rows
from labctl.analysis.readers.tables.workbook import read_sheet

HEAD_LINES = 2000  # the data must begin within these


@dataclass(frozen=True)
class Dialect:
    """How a file is written. What is None is found from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before the message of whatever goes wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the name and who may read it.") from error
    except MemoryError as error:
        raise InputError(f"{path}: it does not fit in this computer's memory. Export less of it.") from error


def _choice(given: str | None, choices: dict[str, str], option: str) -> str | None:
    if given is None or given in choices.values():
        return given
    if given not in choices:
        raise InputError(f"{option} cannot be {given!r}. {suggest(given, choices)}")
    return choices[given]


class Table:
    """Reads the top of the file at once, and the rest when asked. `notes` collects what was assumed."""

    def __init__(self, path: Path, dialect: Dialect, most_bytes: int, most_rows: int) -> None:
        self.notes: list[str] = []
        self.most_rows, self._count = most_rows, 0
        self._footer: list[Row] = []
        self._text: TextFile | None = None
        self._sheet: list[Row] = []
        self.separator = ""
        start = first_bytes(path, most_bytes)
        if start.startswith(b"PK\x03\x04"):
            self._sheet, self.notes = read_sheet(path, dialect.sheet)
            self.head = self._sheet[:HEAD_LINES]
        else:
            self.head = self._read_head(TextFile(path, start, dialect.encoding), dialect.separator)
        self.layout = find_layout(self.head, self.separator)
        self.headings = self.layout.headings
        self.numeric = [self.headings[index] for index in self.layout.numeric]
        self.first_rows = [row for row in self.head if row.line >= self.layout.first_line and not row.comment]
        self.mark = _choice(dialect.decimal, MARKS, "--decimal") or decimal_mark(
            (row.cell(index) for row in self.first_rows[:500] for index in self.layout.numeric),
            self.separator,
        )
        if self.mark == "," and not dialect.decimal:
            self.notes.append("Read commas as decimal marks.")
        if self.layout.above and not self.layout.header:
            self._check_commas(dialect)
            self.notes.append(
                f"Found no column names or units in the text above line {self.layout.first_line}."
            )
        # Past the last named column, a number most likely is the second half of a decimal comma.
        names = self.layout.header[0].cells if self.layout.header else self.headings
        self._width = len(names) if self.separator == "," else None

    def _check_commas(self, dialect: Dialect) -> None:
        """Decimal commas between commas look like whole numbers, in more columns than have names."""
        names = self.layout.above[-1].cells
        if (
            self.separator == ","
            and not (dialect.separator or dialect.decimal)
            and 1 < len(names) < len(self.numeric)
            and not any("." in row.text for row in self.first_rows)
        ):
            raise _surplus_numbers(self.layout.first_line)

    def _read_head(self, text: TextFile, separator: str | None) -> list[Row]:
        self._text = text
        lines = next(text.blocks(), (1, ""))[1].split("\n")[:HEAD_LINES]
        if text.repaired:
            self.notes.append("The file is not UTF-8; read it as Windows-1252. --encoding names another.")
        if declared := re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0]):
            lines[0] = ""
        self.separator = _choice(separator, SEPARATORS, "--separator") or (
            declared[1] if declared else find_separator(lines)
        )
        return list(split_rows(1, "\n".join(lines), self.separator))

    def column(self, wanted: str | int, option: str) -> Heading:
        """By its 1-based number, or by its name with or without the unit."""
        text = str(wanted).strip()
        if re.fullmatch(r"[0-9]{1,6}", text) and 1 <= int(text) <= len(self.headings):
            return self.headings[int(text) - 1]
        for found in (
            [heading for heading in self.headings if heading.name == text],
            [heading for heading in self.headings if fold(heading.name) == fold(text)],
            [heading for heading in self.headings if fold(text) in (fold(heading.stem), f"ch{heading.name}")],
        ):
            if len(found) > 1 and text:
                raise InputError(f"{text!r} is the name of {listing(found)}. Give {option} a number.")
            if found and text:
                return found[0]
        raise InputError(f"there is no column {text!r}. Give {option} one of {listing(self.headings)}.")

    def number(self, row: Row, heading: Heading) -> float:
        """NaN where the cell is empty or says that there is no value."""
        cell = row.cell(heading.index)
        value = to_number(cell, self.mark)
        if value is None:
            fix = (
                "Use one decimal mark throughout and no thousands separators, or give --decimal."
                if is_number(cell)
                else "Write a plain number like -1.5, with any unit in the header, or delete the row."
            )
            raise InputError(f"line {row.line}, {heading}: cannot read {cell[:40]!r} as a number. {fix}")
        return value

    def rows(self) -> Iterator[Row]:
        """The rows of data. A table can be read once, with this or with `numbers`."""
        yield from self._readings(self.every_row())
        self._note_footer()

    def every_row(self) -> Iterator[Row]:
        """All that is not blank, with the settings, comments and footer."""
        if self._text:
            for line, block in self._text.blocks():
                yield from split_rows(line, block, self.separator)
        yield from self._sheet

    def numbers(self, columns: Sequence[Heading]) -> list[NDArray[np.float64]]:
        """Whole columns, in little more memory than they take themselves."""
        stores = [bytearray() for _ in columns]
        for block in self._number_blocks(columns):
            for store, values in zip(stores, block.T, strict=True):
                store += values.tobytes()
        self._note_footer()
        return [np.frombuffer(store) for store in stores]

    def _number_blocks(self, columns: Sequence[Heading]) -> Iterator[NDArray[np.float64]]:
        def by_cell(rows: Iterable[Row]) -> NDArray[np.float64]:
            values = [self.number(row, heading) for row in self._readings(rows) for heading in columns]
            return np.array(values).reshape(-1, len(columns))

        yield by_cell(self._sheet)
        for line, block in self._text.blocks() if self._text else ():
            if line == 1:  # so that the header does not make its whole block slow
                *top, block = (block + "\n").split("\n", min(self.layout.first_line + 30, block.count("\n")))
                yield by_cell(split_rows(1, "\n".join(top), self.separator))
                line += len(top)
            values = self._in_bulk(block, columns)
            yield by_cell(split_rows(line, block, self.separator)) if values is None else values

    def _in_bulk(self, block: str, columns: Sequence[Heading]) -> NDArray[np.float64] | None:
        """The values of a block of nothing but plain numbers, and None for any other."""
        allowed = f"0123456789+-eE \t\n{self.mark}{self.separator}".encode()
        if self._footer or self.mark == self.separator or block.encode().translate(None, allowed):
            return None
        if not block.strip():
            return None
        try:
            values = np.loadtxt(
                io.StringIO(block.replace(self.mark, ".")),
                delimiter=self.separator.strip(" ") or None,
                usecols=[heading.index for heading in columns],
                comments=None,
                ndmin=2,
            )
        except ValueError:
            return None
        self._add_rows(len(values))
        return values

    def _readings(self, rows: Iterable[Row]) -> Iterator[Row]:
        layout = self.layout
        for row in rows:
            if row.comment or row.line < layout.first_line:
                continue
            if is_summary(row) or layout.is_text(row):
                if all(row.cells != header.cells for header in layout.header):  # as where files were joined
                    self._footer = [*self._footer[:1], row]
                continue
            if self._footer:
                text = " ".join(self._footer[0].cells).strip()[:40]
                raise InputError(
                    f"line {self._footer[0].line} has text amid the numbers: {text!r}. "
                    "Keep one table in the file, and start remarks with #."
                )
            if self._width and any(map(is_number, itertools.islice(row.cells, self._width, None))):
                raise _surplus_numbers(row.line)
            self._add_rows(1)
            yield row

    def _add_rows(self, count: int) -> None:
        self._count += count
        if self._count > self.most_rows:
            raise InputError(f"it has more than the limit of {self.most_rows:,} rows. Export fewer.")

    def _note_footer(self) -> None:
        if self._footer:
            self.notes.append(f"Left out the text below the table, from line {self._footer[0].line}.")


def _surplus_numbers(line: int) -> InputError:
    return InputError(
        f"line {line} has more numbers than the table has columns. If its commas are decimal marks, "
        "save it with semicolons between the columns, or give --separator."
    )


def first_bytes(path: Path, most_bytes: int) -> bytes:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("it is a folder or a device. Name a file.")
    if size > most_bytes:
        raise InputError(
            f"its {size / 1e6:,.0f} MB are past the limit of {most_bytes / 1e6:,.0f} MB. Export less."
        )
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError("the file is empty. Export it again.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or a locked Excel workbook. Save it as xlsx or CSV, with no password.")
    return start


def listing(headings: Sequence[Heading]) -> str:
    return ", ".join(map(str, headings[:20])) + (", ..." if len(headings) > 20 else "")
