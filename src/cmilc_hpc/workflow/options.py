"""What the user asked of Snakemake, read from its command line and its profiles.

A Snakefile is given `config` and the number of cores, and has no documented way to learn the rest. Yet a job's size
depends on where it runs. The options are only read here: Snakemake alone acts on them.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from platformdirs import site_config_path, user_config_path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.text import read_text
from cmilc_hpc.io.yaml_text import parse_yaml

_NO_JOBS = (
    *("--dry", "--dag", "--rulegraph", "--filegraph", "--d3dag", "--summary", "--detailed", "--list", "--lint"),
    *("--delete-", "--cleanup-", "--unlock", "--print-compilation", "--containerize", "--archive", "--export-cwl"),
)


def _read_profile(name: str) -> dict[str, Any]:
    for place in (Path(name), user_config_path("snakemake") / name, site_config_path("snakemake") / name):
        named = (path for stem in ("config", "profile") for path in sorted(place.glob(f"{stem}*.yaml")))
        if path := place if place.is_file() else next(named, None):
            with suppress(CmilcError):  # Snakemake has read it, so whatever we cannot is meant for Snakemake alone.
                return dict(parse_yaml(read_text(path), str(path)) or {})
    return {}


class Options:
    """The options of one call of Snakemake. As there, the command line outranks the profiles."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
        self._letters = "".join(word for word in words if re.fullmatch(r"-[npqkfFtrRSDl]+", word))
        self._profile: dict[str, Any] = {}
        names = [words[0] for words in self._uses("--profile") if words] or [os.environ.get("SNAKEMAKE_PROFILE", "")]
        profiles = {name: _read_profile(name) for name in [*names, *self.values("--workflow-profile")[:1]] if name}
        self.unread_profiles = [name for name, profile in profiles.items() if not profile]
        for profile in profiles.values():
            self._profile |= profile

    def _uses(self, *flags: str) -> list[list[str]]:
        starts = (index + 1 for index, word in enumerate(self.words) if word in flags)
        return [list(takewhile(lambda word: not word.startswith("-"), self.words[start:])) for start in starts]

    def values(self, *flags: str) -> list[str]:
        """Return the values of an option that has these spellings, as the command line writes them."""
        if uses := self._uses(*flags):
            return uses[-1]

        def flat(value: Any, prefix: str = "") -> list[str]:
            if not isinstance(value, dict):
                return [prefix + str(one) for one in (value if isinstance(value, list) else [value])]
            return [
                word
                for key, one in value.items()
                for word in flat(one, f"{prefix}{key}{':' if isinstance(one, dict) else '='}")
            ]

        return next((flat(self._profile[flag[2:]]) for flag in flags if flag[2:] in self._profile), [])

    def pairs(self, *flags: str) -> dict[str, str]:
        """Return the values of an option that takes NAME=VALUE."""
        return dict(word.split("=", 1) for word in self.values(*flags) if "=" in word)

    @property
    def executor(self) -> str:
        """Return the name of the executor."""
        return [*self.values("--executor", "-e"), "local"][0]

    @property
    def within_job(self) -> bool:
        """Say whether this Snakemake was started by another one, to run a job on a cluster."""
        return "--mode" in self.words

    @property
    def runs_jobs(self) -> bool:
        """Say whether jobs are to run, as they are not in a dry run."""
        reports = "--report" in self.words and "--report-after-run" not in self.words
        return not (
            reports or set(self._letters) & set("nSDl") or any(word.startswith(_NO_JOBS) for word in self.words)
        )

    @property
    def forces(self) -> bool:
        """Say whether any job is to run whatever its state."""
        return bool(set(self._letters) & set("fFR") or self.values("--forcerun")) or "--force" in self.words
