"""What the tables are to say of a dataset's inputs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from cmilc_hpc.common import Test
from cmilc_hpc.io.tables import Row
from cmilc_hpc.pipeline.inputs import ScreenedMaps

SOURCES_TABLE = "sources.csv"
SOURCE_COLUMNS = ("lon_deg", "lat_deg", "significance", "polarised_mjy_at_100_ghz")


@dataclass(frozen=True)
class Findings:
    """The labels of the `faults` that the checks found, the `tests` that the result lists, and the `sources`' table."""

    faults: Sequence[str] = ()
    tests: Sequence[Test] = ()
    sources: Sequence[Sequence[float]] = ()

    @classmethod
    def of(cls, screened: ScreenedMaps) -> "Findings":
        """Return those of some maps."""
        faults = list(dict.fromkeys(fault.label for fault in screened.inspection.faults))
        return cls(faults, screened.inspection.tests, screened.sources.table.tolist() if screened.sources else ())

    def details(self) -> dict[str, Any]:
        """Return them as JSON."""
        return asdict(self)

    @classmethod
    def from_details(cls, details: dict[str, Any]) -> "Findings":
        """Return what `details` gave. The files of a release have only the faults, or nothing."""
        tests = [Test(**test) for test in details.get("tests", ())]
        return cls(details.get("faults", ()), tests, details.get("sources", ()))

    def source_rows(self) -> list[Row]:
        """Return the rows of the table of sources."""
        return [dict(zip(SOURCE_COLUMNS, source, strict=True)) for source in self.sources]


NO_FINDINGS = Findings()
