"""What a column's name or a keyword's value means. Only whole words count: "function" does not hold "unc"."""

import re
from collections.abc import Sequence

from cmilc_hpc.common import CmilcError

UNCERTAINTY = "err(ors?|s)?|unc(ert(aint(y|ies))?)?|sigmas?|std(d?ev|err)?"


def has_word(text: str, pattern: str) -> bool:
    """Return whether `pattern` matches whole words, in any case. Digits, punctuation and camelCase end a word."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", text).strip().lower()
    return bool(re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", spaced))


def only_column(role: str, names: Sequence[str], places: Sequence[int], *hints: str) -> int:
    """Return the index of the column for `role`. Each hint in turn narrows `places` to the names that it matches."""
    for hint in hints:
        places = [place for place in places if has_word(names[place], hint)] or places
    if len(places) > 1:
        listed = ", ".join(f"'{names[place]}'" for place in places)
        raise CmilcError(f"{role} could be any of the columns {listed}. Remove or rename the others.")
    return places[0]
