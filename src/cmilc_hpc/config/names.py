"""The names of folders and files, from the names that users give their datasets, channels and methods."""

import hashlib
import re
from collections.abc import Iterable

_RESERVED = ("logs", "figures", "tune", "summary", "report", "provenance")


def file_names(names: Iterable[str]) -> list[str]:
    """Return for each name one that is safe in any path or command, and distinct even ignoring case."""
    names = list(names)
    lower = [name.lower() for name in names]
    safe = []
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", name).lstrip("_.-")[:60]
        clashes = lower.count(name.lower()) > 1 or name.lower().split(".")[0] in _RESERVED
        suffix = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
        safe.append(plain if plain == name and not clashes else f"{plain or 'x'}-{suffix}")
    return safe
