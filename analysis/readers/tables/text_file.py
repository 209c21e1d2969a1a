"""Decodes a text file and splits it into rows of cells, one block at a time."""

import codecs
import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.cells import is_number

BLOCK = 1 << 18  # characters
LONGEST_LINE = 100_000
SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8 arrive as surrogates. Digits are the same in every code page; only names suffer.
_REPAIRS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_COMMENT = re.compile(r"\s*(#+(?![\w/]+[!?]|N/A|NV\b)|%+|//|!|```)\s*")
_REMARK = re.compile(r"\s#\s.*")
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')
_DEBRIS = re.compile(r"[-+\d.,eE]*\d,?[ \t;|]+[-+.]?\d[-+\d.,eE \t;|]*")  # what a wrong separator leaves


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class TextFile:
    def __init__(self, path: Path, start: bytes, encoding: str | None) -> None:
        self.path, self.encoding = path, encoding or _encoding(start)
        self.errors = "surrogateescape" if self.encoding == "utf-8-sig" else "strict"
        self.repaired = False

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first line."""
        line = 1
        try:
            with self.path.open(encoding=self.encoding, errors=self.errors) as file:
                while block := file.read(BLOCK):
                    rest = file.readline(LONGEST_LINE)
                    if len(rest) == LONGEST_LINE:
                        raise _too_long(line + block.count("\n"))
                    block += rest
                    if not block.isascii():
                        repaired = block.translate(_REPAIRS)
                        self.repaired |= repaired != block
                        block = repaired.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
                    yield line, block
                    line += block.count("\n")
        except UnicodeError as error:
            raise InputError(f"it is not {self.encoding} text. Name its encoding with --encoding.") from error
        except LookupError as error:
            raise InputError(
                f"there is no encoding {self.encoding!r}. Give --encoding a name like utf-8 or cp1252."
            ) from error


def _too_long(line: int) -> InputError:
    return InputError(f"line {line} is longer than {LONGEST_LINE:,} characters. Write one reading a line.")


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Keysight's N9340B ends each cell with a NUL.
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]|\x00(?![,;\t\r\n])", start)) > len(start) / 20:
        raise InputError("it is a binary file. Export it as CSV, text or xlsx.")
    return "utf-8-sig"


def split(text: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(text)]
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip().strip("\0\x1a").strip() for cell in cells]


def split_rows(first_line: int, block: str, separator: str) -> Iterator[Row]:
    """The rows of a block that are not blank."""
    lines, done = block.split("\n"), 0
    opens_cell = re.compile(rf'(^|[{separator}])"[^"{separator}][^"]*$')
    for index, text in enumerate(lines):
        if index < done:
            continue
        if text.count('"') % 2 and opens_cell.search(text):  # a line break within a cell
            closing = (
                end for end, later in enumerate(lines[index + 1 : index + 6], 2) if later.count('"') % 2
            )
            done = index + next(closing, 1)
            text = " ".join(lines[index:done])
        if len(text) > LONGEST_LINE:
            raise _too_long(first_line + index)
        if comment := _COMMENT.match(text):
            text = text[comment.end() :]
        elif "#" in text and '"' not in text:
            text = _REMARK.sub("", text)
        cells = split(text, separator)
        if any(cells):
            yield Row(first_line + index, cells, bool(comment), text)


def find_separator(lines: Sequence[str]) -> str:
    """The separator that cuts the most whole numbers out of the last of these lines."""
    body = [line[:2000] for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)][-40:]
    body = body[len(body) // 2 :]
    if not body:
        return " "
    tables = {separator: [split(line, separator) for line in body] for separator in SEPARATORS.values()}
    scores = {
        separator: statistics.median_high(
            sum(is_number(cell) - 2 * bool(_DEBRIS.fullmatch(cell)) for cell in row) if len(row) > 1 else -9
            for row in rows
        )
        for separator, rows in tables.items()
    }
    best = max("\t;,|", key=scores.__getitem__)
    if best == "\t" and len({len(row) for row in tables[" "]}) == 1 < len({len(row) for row in tables[best]}):
        return " "  # lined up with as many tabs as it takes
    return best if scores[best] >= 2 or scores[best] >= max(1, scores[" "]) else " "
