"""The name of one job, as its log and its stamp know it."""

from collections.abc import Mapping
from dataclasses import dataclass

KEYS = ("channel", "scale", "method", "batch")


@dataclass(frozen=True)
class Job:
    """One job. `key` is the channel, scale, method or batch that its rule fans out over."""

    rule: str
    dataset: str = ""
    realisation: int | None = None
    key: str = ""

    @classmethod
    def of(cls, rule: str, wildcards: Mapping[str, str]) -> "Job":
        """Return the job of a rule that has these wildcards."""
        realisation = wildcards.get("realisation")
        key = next((value for name, value in wildcards.items() if name in KEYS), "")
        return cls(rule, wildcards.get("dataset", ""), None if realisation is None else int(realisation), key)

    def fill(self, pattern: str) -> str:
        """Return `pattern` with this job's wildcards."""
        return pattern.format(
            dataset=self.dataset, realisation=f"{self.realisation or 0:04d}", **dict.fromkeys(KEYS, self.key)
        )

    def __str__(self) -> str:
        realisation = "" if self.realisation is None else f"realisation {self.realisation}"
        details = ", ".join(filter(None, [self.dataset, realisation, self.key]))
        return f"{self.rule} ({details})" if details else self.rule
