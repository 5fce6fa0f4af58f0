"""Tables of numbers in text files, however they were saved or typed."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from fnl_mpi.config.text import read_text
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.fits import MAX_TABLE_BYTES
from fnl_mpi.inputs.tables import ELL_NAMES, Columns

MAX_LINES = 100_000
MAX_ROW_CELLS = 50_000
MAX_CELLS = 500_000

_NUMBER = re.compile(r"[-+]?((\d++([.,]\d*+)?|[.,]\d++)([eEdD][-+]?\d++|[-+]\d{3})?|nan|inf(inity)?)", re.I | re.A)
_PLAIN = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", '"': "", "'": ""}
# Words that show a line to be a sentence, and the long words that may name a column where none is named l.
_SMALL_WORDS = re.compile(r"an?|and|are|as|at|by|for|from|in|is|of|on|or|the|then|to|vs\.?|with", re.I)
_LONG_NAMES = re.compile(r"beam|curl|err\w*|gradient|sigma|temperature|polari[sz]ation|\w*phi\w*|[cd]ell\w*", re.I)


def from_text(path: Path, wanted: str) -> Columns:
    """Read rows of numbers, separated by spaces, tabs, commas or semicolons, below any comments, titles and names."""
    above, rows = _split(path, wanted)
    if not rows:
        raise InputError(f"{path} is not {wanted}: it has no rows of numbers.")
    used = _used_cells(path, rows)
    marked = [next((number for number, row in rows.items() if mark in "".join(row)), None) for mark in ",."]
    if all(marked):
        raise InputError(
            f"{path} has a comma in a number on line {marked[0]} and a point on line {marked[1]}. "
            "Write decimal points, and no thousands separators."
        )
    values = np.array([_to_floats([cell for cell in row if cell]) for row in rows.values()])
    notes = "\n".join(above)
    # np.savetxt(file, [l, cl]) writes each column as a row.
    if len(values) <= 12 and len(used) > 16:
        return Columns(path, values, _names(above, list(range(len(values))), len(values)), notes)
    return Columns(path, values.T, _names(above, used, max(map(len, rows.values()))), notes)


def _split(path: Path, wanted: str) -> tuple[list[str], dict[int, list[str]]]:
    """The last lines of text above the numbers, and the cells of each row by its line number."""
    text = read_text(path, wanted, MAX_TABLE_BYTES)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES} lines, too many to be {wanted}. Is it a map?")
    text = "\n".join(map(_with_semicolons, text.split("\n")))
    for odd, usual in _PLAIN.items():
        text = text.replace(odd, usual)
    above: list[str] = []
    rows: dict[int, list[str]] = {}
    total = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = [] if line.lstrip().startswith(("%", "!")) else _cells(line.partition("#")[0])
        total += len(cells)
        if len(cells) > MAX_ROW_CELLS:
            raise InputError(f"{path}, line {number}: a row of over {MAX_ROW_CELLS} cells is too long for {wanted}.")
        if total > MAX_CELLS:
            raise InputError(f"{path} has over {MAX_CELLS} cells, too many to be {wanted}. Is it a map?")
        words = [cell for cell in cells if cell and not _NUMBER.fullmatch(cell)]
        if any(cells) and not words:
            rows[number] = cells
        elif words and (rows or (_NUMBER.fullmatch(cells[0]) and 2 * len(words) <= len(cells))):
            raise InputError(f"{path}, line {number}: {words[0][:40]!r} is not a number. Start a comment with #.")
        elif not rows and line.strip(" \t,;#"):
            above.append(line[:5000])
    return above[-100:], rows


def _with_semicolons(line: str) -> str:
    """If commas separate the cells and also stand in quoted ones, the separators become semicolons."""
    parts = line.split('"')
    if ";" in line or not any("," in part for part in parts[1::2]):
        return line
    return '"'.join(part if quoted % 2 else part.replace(",", ";") for quoted, part in enumerate(parts))


def _cells(line: str) -> list[str]:
    """Split a line. A comma separates cells only where nothing else does, and is otherwise a decimal comma."""
    separator = next((mark for mark in ";|" if mark in line), None)
    if not separator and "," in line and not re.search(r"\d\s++[-+\d]", line):
        separator = ","
    cells = line.split(separator, MAX_ROW_CELLS)
    return [cell.strip() for cell in cells] if separator else cells


def _used_cells(path: Path, rows: dict[int, list[str]]) -> list[int]:
    """The places of the cells that are filled, which must be the same in every row."""
    filled = {number: tuple(place for place, cell in enumerate(row) if cell) for number, row in rows.items()}
    usual = Counter(filled.values()).most_common(1)[0][0]
    for number, places in filled.items():
        if places != usual:
            raise InputError(f"{path}, line {number}: this row fills {len(places)} of the columns, unlike the others.")
    return list(usual)


def _to_floats(cells: list[str]) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        # Fortran writes D for E, and drops the letter from an exponent of three digits.
        line = " ".join(cells).lower().replace(",", ".").replace("d", "e")
        return list(map(float, re.sub(r"(?<=[\d.])(?=[-+])", "e", line).split()))


def _names(above: list[str], used: list[int], width: int) -> list[str]:
    """The column names: the lowest line above the numbers with a name for each column, best one that starts with l."""
    found = []
    for line in reversed(above):
        # CLASS numbers its names, as in "2:TT". A unit in brackets is not a name of its own.
        line = re.sub(r"\b\d++:|(?<!\s)\s*+\[[^][]*+\]|(?<!\s)\s++\([^()]*+\)", "", line).lstrip(" #%!")
        cells = _cells(re.sub(r"^columns?\s*[:=]", "", line, flags=re.I))
        # A spreadsheet may leave a name or a whole column empty.
        cells = [cells[place] for place in used] if len(cells) == width else [cell for cell in cells if cell]
        if len(cells) == len(used) and not _is_sentence(cells):
            found.append([cell[:70].upper().strip(",") for cell in cells])
    return max(found, key=lambda names: (names[0] in ELL_NAMES, bool(set(names) & set(ELL_NAMES))), default=[])


def _is_sentence(words: list[str]) -> bool:
    if any(len(word) > 1 and _SMALL_WORDS.fullmatch(word) for word in words):
        return True
    plain = [word for word in words if re.fullmatch(r"[^\W\d_]{4,}[.,:]?", word) and not _LONG_NAMES.fullmatch(word)]
    return bool(plain) and words[0].upper() not in ELL_NAMES and not all(word.upper() in ELL_NAMES for word in plain)
