"""Tables of numbers, as people type them and as spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from mfoe._util.arrays import Host
from mfoe.files.checks import Refusal
from mfoe.files.image import Image, Metadata

MAX_BYTES = 2**28  # a 3,000 x 3,000 table at full precision
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
#: What stands for a number, and must not pass for a heading: (1.5), 1.5-, n/a and #DIV/0!.
SPOILT = re.compile(r"[\W_]*\d[\W\d_]*|n/?a|#.*", re.IGNORECASE)
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: A typeset minus, a degree sign, a stray byte-order mark, the end mark of DOS, and brackets.
CLEANING = str.maketrans({"\u2212": "-"} | dict.fromkeys("\xb0\ufeff\u200b\x1a[]"))

Rows = dict[int, list[str]]  #: the cells of each line, by its number


def read(path: Path, variable: str | None) -> Image:
    """Read a table under any lines of headings. Where it has two readings, refuse it."""
    if path.stat().st_size > MAX_BYTES:
        raise Refusal(f"is larger than the limit of {MAX_BYTES >> 20} MiB for text; save a .npy")
    lines = _decode(path.read_bytes()).splitlines()
    lines = [re.split(r"#(?!N/A|NAME\?|[A-Z/0]+!)|^\s*%", line)[0].strip(" ") for line in lines]
    numbered = {n: line for n, line in enumerate(lines, 1) if line.strip(' \t,;|"')}
    numeric = [line for line in numbered.values() if re.match(r"""[\s"']*[-+.,]*\d""", line)]
    if not numeric:
        raise Refusal("has no line that starts with a number; save the numbers alone")
    separator = _separator(numeric)
    rows = {number: _split(line, separator) for number, line in numbered.items()}
    headings = _pop_headings(rows, separator)
    if separator == "," and _commas_are_decimal(rows, headings):
        rows = {number: [",".join(cells)] for number, cells in rows.items()}
    return Image(_numbers(rows), metadata=Metadata("text"))


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:64]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # the code pages differ only in the headings
        text = content.decode("latin-1")
    # NFKC makes plain spaces and digits of the typeset ones.
    return unicodedata.normalize("NFKC", text).translate(CLEANING)


def _separator(lines: list[str]) -> str:
    body = "\n".join(lines)
    for separator in ";\t|":
        if separator in "\n".join(line.strip() for line in lines):
            return separator
    # In "0,5 0,25" spaces part the numbers, and in "0.5, 0.25" commas do.
    return " " if "," not in body or re.search(r"\d +[-+]?\d", body) else ","


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _pop_headings(rows: Rows, separator: str) -> list[str]:
    """Remove the lines above the numbers, and return the last of them."""
    headings: list[str] = []
    width = len(next(reversed(rows.values())))
    for number, cells in list(rows.items()):
        numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells]
        # A first row with one slip of the finger is an error, not a heading.
        if any(numbers) and (numbers[0] or len(cells) == width or separator != " "):
            break
        if all(SPOILT.fullmatch(cell) for cell in cells):
            break
        headings = rows.pop(number)
    if not rows:
        raise Refusal(f"has no numbers: '{separator.join(headings)[:40]}' is not one")
    return headings


def _commas_are_decimal(rows: Rows, headings: list[str]) -> bool:
    """Tell whether lines such as ``12,5`` are one number each."""
    table = list(rows.values())
    if not all(re.fullmatch(r"[-+]?\d+(e[-+]?\d+)?", c, re.I) for cells in table for c in cells):
        return False
    if len(headings) > 1 and all(len(cells) == len(headings) for cells in table):
        return False
    number, cells = max(rows.items(), key=lambda row: len(row[1]))
    if len(cells) == 2:
        # Only a first column that counts the lines makes two columns likely.
        counts = all(len(c) == 2 and c[0].isdigit() for c in table) and np.all(
            np.diff([int(c[0]) for c in table]) == 1
        )
        fractions = {c[1] for c in table if len(c) == 2}
        if not counts or len(fractions) == 1 or any(re.match(r"0\d", f) for f in fractions):
            return True
    elif not any(re.fullmatch(r"0\d+", c) for cells in table for c in cells) and not all(
        len(cells) % 2 == 0 and set(cells[::2]) == {"0"} for cells in table
    ):
        return False
    raise Refusal(
        f"is ambiguous: in line {number}, '{','.join(cells)[:40]}', the commas may part the "
        "numbers or be decimal commas; use decimal points, or part the numbers with semicolons"
    )


def _numbers(rows: Rows) -> Host:
    if all(cells and not cells[0] for cells in rows.values()):  # an empty first column
        return _numbers({number: cells[1:] for number, cells in rows.items()})
    first, top = next(iter(rows.items()))
    labels = [cell for cell in top if cell]
    if len(rows) > 1 and len(labels) > 2 and labels == [str(n) for n in range(len(labels))]:
        raise Refusal(f"seems to number its columns in line {first}; save it without that line")
    marks: dict[str, str] = {}
    for number, cells in rows.items():
        for cell in cells:
            if not NUMBER.fullmatch(cell) or cell[-1].isalpha():
                what = f"'{cell[:40]}'" if cell else "an empty cell"
                raise Refusal(f"has {what} in line {number}, where a finite number is needed")
            marks |= {mark: f"'{cell}' in line {number}" for mark in ".," if mark in cell}
        if len(cells) != len(top):
            raise Refusal(
                f"has {len(top)} numbers in line {first} but {len(cells)} in line {number}; "
                "give every line as many"
            )
    if len(marks) > 1:
        raise Refusal(f"has both {' and '.join(marks.values())}; use one decimal mark throughout")
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows.values()])
