"""The likelihood `marginal` for Cobaya, which is installed by the extra `cobaya`. See docs/marginal.md."""

from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from cmilc_hpc.common import CmilcError
from cmilc_hpc.results.stored import read_joint_likelihood

__all__ = ["Marginal"]


class Marginal(Likelihood):
    """The likelihood of `r` from one method and realisation of a run.

    The residual foregrounds are marginalised, unless you sample their mean D_l in uK_CMB², `residual_bb`. The lensing
    is treated as in the run, unless you sample its amplitude, `lensing_bb`.
    """

    type = "CMB"
    params = {"r": None}

    file: str | None = None
    """DATASET/marginal/REALISATION/METHOD.h5 in the run's outdir."""
    a_lens: float | None = None
    """The delensing level. It is needed only if the levels differ."""

    def initialize(self) -> None:
        """Read the file."""
        try:
            if self.file is None:
                raise CmilcError("set `file` to DATASET/marginal/REALISATION/METHOD.h5 in a run's outdir.")
            self._joint = read_joint_likelihood(Path(self.file).expanduser(), self.a_lens)
        except CmilcError as error:
            raise LoggedError(self.log, "%s", error) from None

    def get_can_support_params(self) -> list[str]:
        """Return the parameters that may be sampled besides r."""
        return ["residual_bb", "lensing_bb"]

    def logp(self, **values: Any) -> float:
        """Return ln L, up to a constant."""
        return float(self._joint.log_likelihood(values["r"], values.get("residual_bb"), values.get("lensing_bb")))
