"""The layout of an instrument table: its header row, its column names, and its rows as text.

`text.py` says why this is not left to astropy.
"""

import difflib
import re
import unicodedata

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.cells import SEPARATORS, is_number, split_cells
from cmilc_hpc.io.text import UNDECODED, Line, is_comment, located, read_lines

# Each column's other spellings. None drops a unit, since degrees read as arcminutes would go unnoticed.
_COLUMNS = {
    "freq_ghz": ("frequency_ghz", "nu_ghz"),
    "fwhm_arcmin": ("beam_fwhm_arcmin", "beam_arcmin"),
    "beam": ("beam_file",),
    "name": ("channel_name",),
    "depth_p_uk_arcmin": ("depth_pol_uk_arcmin", "depth_p_muk_arcmin"),
    "bandwidth": ("fractional_bandwidth", "frac_bandwidth"),
    "bandwidth_ghz": (),
    "bandpass": ("bandpass_file",),
    "knee_ell": ("ell_knee", "l_knee"),
    "knee_slope": ("alpha_knee",),
    "unit": ("units",),
    "map_gain": (),
    "map_angle_deg": (),
}
_MISSING = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null")
_TEMPERATURE_DEPTH = re.compile(r"depth[ti]")


def _squeezed(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).lower().replace("μ", "u").replace(UNDECODED + "k", "uk")
    return re.sub(r"[^a-z0-9]", "", plain)


_KNOWN = {_squeezed(name): column for column, others in _COLUMNS.items() for name in (column, *others)}


def read_rows(path: str) -> dict[int, dict[str, str]]:
    """Return each channel's filled cells, by line and column. Titles, comments, notes and unknown columns are left."""
    lines = read_lines(path)
    with located(path):
        header, separator, names = _find_header(lines)
        columns = _columns(names)
    rows = {}
    for line in lines:
        cells = split_cells(re.sub(r'\s+#\s[^"]*$', "", line.text), separator)
        if line.number <= header.number or is_comment(line) or cells == names or _is_note(cells, columns):
            continue
        if any(cells[len(names) :]) or (separator == " " and len(cells) < len(names)):
            raise CmilcError(
                f"{path}, line {line.number}: {len(cells)} cells under {len(names)} column names. Give each "
                "column one cell (- if empty), and put quotes around any that holds the separator."
            )
        filled = zip(columns, cells, strict=False)
        rows[line.number] = {column: cell for column, cell in filled if column and cell.lower() not in _MISSING}
    if not rows:
        raise CmilcError(f"{path}: there are no channels below the header. Add one row for each.")
    return rows


def _is_note(cells: list[str], columns: list[str | None]) -> bool:
    """Tell a footnote or a row of units from a channel, which has a number or a file in it."""
    known = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}
    if sum(map(bool, cells)) == 1:
        # Mostly numbers means a channel that was typed with another separator, which must not vanish.
        words = re.findall(r"[^\s,;|]+", "".join(cells).lower().replace("ghz", ""))
        return 2 * sum(map(is_number, words)) <= len(words)
    return not any(re.search(r"\d", cell) for cell in known.values()) and "beam" not in known


def _find_header(lines: list[Line]) -> tuple[Line, str, list[str]]:
    """Return the line, and the separator, that give the most known column names."""
    best, best_score = None, (False, 0, False)
    for line in lines[:200]:
        for separator in SEPARATORS:
            text = line.text.lstrip("#%!") if is_comment(line) else line.text
            names = split_cells(re.sub(r" +(?=[(\[])", "", text) if separator == " " else text, separator)
            known = {_KNOWN.get(_squeezed(name)) for name in names} - {None}
            count = len(known) + ("freq_ghz" in known)
            # A comment that describes the columns may name more of them than the header does.
            score = (count > 2 and not is_comment(line), count, not is_comment(line))
            if known and score > best_score:
                best, best_score = (line, separator, names), score
    if best is None:
        found = f"it starts with '{lines[0].text[:60]}'" if lines else "it is empty"
        raise CmilcError(
            f"no header row was found ({found}). "
            "Name the columns in the first row, as in: freq_ghz,fwhm_arcmin,depth_p_uk_arcmin"
        )
    return best


def _columns(names: list[str]) -> list[str | None]:
    """Return the known column that each name stands for, or None for one that is ignored."""
    columns = [_KNOWN.get(_squeezed(name)) for name in names]
    absent = {spelling: column for spelling, column in _KNOWN.items() if column not in columns}
    for name, column in zip(names, columns, strict=True):
        if column and columns.count(column) > 1:
            raise CmilcError(f"the column {column} is given twice. Keep one.")
        if not column and (meant := _misspelling(name, absent, columns)):
            raise CmilcError(
                f"the column '{name}' is not known. Did you mean '{meant}'? Rename it (with its "
                "values in that unit), or start its name with 'note' to have it ignored."
            )
    listed = ", ".join(filter(None, names))
    if "freq_ghz" not in columns:
        raise CmilcError(f"there is no freq_ghz among the columns ({listed}). Add it.")
    if "fwhm_arcmin" not in columns and "beam" not in columns:
        raise CmilcError(f"there is no fwhm_arcmin or beam among the columns ({listed}). Add one.")
    return columns


def _misspelling(name: str, absent: dict[str, str], columns: list[str | None]) -> str | None:
    word = _squeezed(name)
    if not word or word.startswith("note") or is_number(name) or _TEMPERATURE_DEPTH.match(word):
        return None
    stems = {"freq": "freq_ghz", "fwhm": "fwhm_arcmin", "bandwidth": "bandwidth", "bandpass": "bandpass"}
    for stem, column in stems.items():
        if word.startswith(stem) and not any(c and c.startswith(stem) for c in columns):
            return column
    close = difflib.get_close_matches(word, absent, n=1, cutoff=0.8)
    swapped = [spelling for spelling in absent if sorted(spelling) == sorted(word) and spelling[0] == word[0]]
    return absent[(close or swapped)[0]] if close or swapped else None
