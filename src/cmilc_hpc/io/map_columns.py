"""Which columns of a HEALPix table hold the field that is wanted."""

import re
from collections.abc import Sequence

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.io.hdus import Column
from cmilc_hpc.io.words import UNCERTAINTY, has_word

_FILLER = "(?:STOKES|POLARI[SZ]ATION|POLAR|POL|MAP)*"
_STOKES = re.compile(f"{_FILLER}(I|Q|U|T|TEMPERATURE|TEMP|INTENSITY|SIGNAL){_FILLER}")
_HITS = re.compile(r"N?_?HITS?(_?(MAP|COUNTS?))?|N_?OBS", re.IGNORECASE)
_MASK = "[a-z]*mask(s|map|[tp])?"
_POLARISED = "pol(ari[sz](ation|ed))? ?intensity"
_NOT_SKY = (
    f"n?hits?(map|counts?)?|n ?obs|(inv|[iqustn]*)(cov(ar(iance)?)?|var(iance)?|rms|weights?|{UNCERTAINTY})(map)?"
    f"|{_MASK}|{_POLARISED}|^[iqu][iqu]$"
)
NO_POLARISATION = "no polarisation was found"
# The words of a mask's name that say which field it is for. healpy gives any three columns the names of I, Q and U.
_MASKED_FIELD = {
    "T": "[ti] ?mask|mask ?[ti]|t?conf t|tconf|temp(erature)? mask|mask temp(erature)?|int(ensity)?",
    "P": "(p|qu) ?mask|mask ?(p|qu)|conf p|pconf|pol ?mask|mask ?pol|^(?![qu] ).*(?<![a-z])pol(ari[sz]ation)?",
}
_ANONYMOUS = re.compile(r"(COL(UMN)?|UNKNOWN|FIELD|MAP|SIGNAL|DATA)?[ _]?\d*", re.IGNORECASE)


def stokes_of(name: str) -> str | None:
    """Return "I", "Q" or "U" for a name such as Q_STOKES, Stokes Q or Q-pol, and None for any other."""
    match = _STOKES.fullmatch(re.sub("[^A-Z0-9]", "", name.upper()))
    if not match or has_word(name, _POLARISED):
        return None
    return match[1] if match[1] in ("Q", "U") else "I"


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(column.name for column in columns)


def choose_columns(
    columns: Sequence[Column], field: str, names: Sequence[str] | None, *, polar: bool
) -> tuple[Column, ...]:
    """Return Q and U for the fields E and B, or else one column. `names` are the config's `columns`.

    `polar` is the header's POLAR keyword, which says that the first three columns are I, Q and U.
    """
    if names:
        return _columns_by_name(columns, field, names)
    by_stokes = {stokes: [column for column in columns if stokes_of(column.name) == stokes] for stokes in "IQU"}
    if field == "mask":
        return (columns[0],)
    if field == "lensing":
        return _lensing_columns(columns, polar=polar)
    wanted = {"T": "I", "Q": "Q", "U": "U"}.get(field, "QU")
    if all(len(by_stokes[stokes]) == 1 for stokes in wanted):
        return tuple(by_stokes[stokes][0] for stokes in wanted)
    first = columns[0]
    if field == "T" and len(columns) == 1 and not stokes_of(first.name) and not has_word(first.name, _NOT_SKY):
        return (first,)
    if field in ("Q", "U"):
        # healpy calls a lone column T, whatever it holds.
        if len(columns) == 1 and stokes_of(first.name) not in ("Q", "U") and not has_word(first.name, _NOT_SKY):
            return (first,)
        raise CmilcError(f"it is unclear which of the columns ({_listed(columns)}) is {field}. Name it with `column`.")
    if polar and len(columns) >= 3 and all(_ANONYMOUS.fullmatch(column.name) for column in columns[1:3]):
        return (first,) if field == "T" else tuple(columns[1:3])

    listed = _listed(columns)
    if any(len(by_stokes[stokes]) > 1 for stokes in wanted):
        raise CmilcError(f"several of the columns {listed} could be meant. Choose with `columns`.")
    if field == "T":
        raise CmilcError(
            f"no temperature was found among the columns ({listed}). "
            "Give a map that has it, or name its column in the dataset's `columns`."
        )
    cure = "set `field: T`" if len(columns) == 1 else "name them in the dataset's `columns`, as [Q, U]"
    raise CmilcError(
        f"{NO_POLARISATION} among the columns ({listed}), and {field} modes need Q and U. "
        f"Give a map that has both, or {cure}."
    )


def choose_mask_column(columns: Sequence[Column], field: str) -> tuple[tuple[Column], tuple[str, ...]]:
    """Return the column of a mask or hit map for `field`, and a note if others could have been meant."""
    masks = [column for column in columns if has_word(column.name, _MASK)]
    # WMAP's masks are a TEMPERATURE column beside an N_OBS one, so hits win only beside Q and U.
    has_q = any(stokes_of(column.name) == "Q" for column in columns)
    hits = [column for column in columns if has_q and _HITS.fullmatch(column.name)]
    likely = masks or hits or columns
    words = _MASKED_FIELD["T" if field == "T" else "P"]
    likely = [column for column in likely if has_word(column.name, words)] or likely
    note = f"of the columns {_listed(columns)}, {likely[0].name} is used. Choose with {{file: ..., column: NAME}}."
    return (likely[0],), (note,) if len(likely) > 1 else ()


def _lensing_columns(columns: Sequence[Column], *, polar: bool) -> tuple[Column, ...]:
    """Return the column of B modes, or else Q and U. A lone column may have any name: healpy calls it T."""
    sky = [column for column in columns if not has_word(column.name, _NOT_SKY)]
    named = [column for column in sky if has_word(column.name, "b ?(modes?)?")]
    if len(named) == 1 or (len(columns) == 1 and stokes_of(columns[0].name) not in ("Q", "U")):
        return ((named or columns)[0],)
    try:
        return choose_columns(columns, "B", None, polar=polar)
    except CmilcError:
        question = f"which of the columns ({_listed(columns)}) holds the lensing B modes"
        raise CmilcError(f"it is unclear {question}. Name it B, or give Q and U.") from None


def _columns_by_name(columns: Sequence[Column], field: str, names: Sequence[str]) -> tuple[Column, ...]:
    wanted = "QU" if field in ("E", "B") or (field == "lensing" and len(names) > 1) else "I"
    if field in ("Q", "U"):
        wanted = field
        names = names if len(names) == 1 else [names[-2 if field == "Q" else -1]]
    if len(names) == 3:
        names = names[1:] if wanted == "QU" else names[:1]
    if len({name.strip().upper() for name in names}) != len(wanted) or len(names) != len(wanted):
        need = "two columns, Q then U" if wanted == "QU" else "one column"
        raise CmilcError(f"`columns` is {list(names)}. It must name {need}, or I, Q and U.")
    chosen = []
    for name, stokes in zip(names, wanted, strict=True):
        matches = [column for column in columns if column.name.upper() == name.strip().upper()]
        if not matches:
            hint = suggest(name, [column.name for column in columns])
            if name.strip().isdecimal():
                hint = f"healpy counts them from 0 and FITS from 1, so give a name: {_listed(columns)}."
            raise CmilcError(f"there is no column '{name}', which `columns` names. {hint}")
        if len(matches) > 1:
            raise CmilcError(f"{len(matches)} columns are called '{name}'. Give each its own name.")
        if field != "mask" and {stokes, stokes_of(name)} == {"Q", "U"}:
            raise CmilcError(f"`columns` gives '{name}' as {stokes}. List Q first, then U.")
        chosen.append(matches[0])
    return tuple(chosen)
