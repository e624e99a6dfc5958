"""The method `robust` in one realisation: from the channels' large scales to the bandpowers of its two maps."""

from collections.abc import Mapping

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.pipeline.local_pivots import parameter_maps, polarisation_of
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.robust import RobustEstimator, binned_estimator, dimmed_mask, robust_binning
from cmilc_hpc.spectra.transfer import Losses, transfer_functions


def robust_mask(setup: Setup, mask: Array, level: Array, losses: Losses) -> Estimator:
    """Return the estimator of `robust`, from the dataset's mask and the foregrounds' level."""
    master = binned_estimator(dimmed_mask(mask, level), robust_binning(setup.binning.lmin, setup.pivots_lmax))
    (transfer,) = transfer_functions(setup.low_ell.analysis, losses, [master])
    return Estimator(master, transfer)


class RobustMeasurement:
    """Measures any realisation of a dataset."""

    def __init__(self, setup: Setup, masks: Masks, footprint: Footprint | None) -> None:
        assert setup.robust and masks.robust
        self._setup, analysis = setup, setup.analysis
        self._estimator = RobustEstimator(
            bands=[setup.channels[key].band for key in setup.polarised_channels],
            master=masks.robust.master,
            theory=np.array(analysis.theory.spectra("BB", setup.pivots_lmax)),
            beam=analysis.output_beam(),
            lmin=setup.binning.lmin,
            pivots=setup.robust.scales[0].pivots,
            coverage=footprint.coverage if footprint else None,
        )

    def measure(self, channels: Mapping[str, Components], lensing_templates: Mapping[str, Array]) -> Spectra:
        """Return the bandpowers with each template and with none, from the channels' `POLARISATION`."""
        polarisation = polarisation_of(self._setup, channels, self._setup.halves)
        try:
            prepared = self._estimator.prepare(np.array(list(polarisation.values())))
            measured = self._estimator.measure(prepared, lensing_templates)
        except (CmilcError, ConstraintError) as error:
            return Spectra(error=str(error).removesuffix("."))
        arrays = {"moments": np.array([prepared.moments]), "channels": np.array([len(self._setup.polarised_channels)])}
        arrays["index_cost"] = np.array([prepared.index_cost])
        for template, bandpowers in measured.items():
            arrays |= bandpowers.arrays(template)
        if prepared.parameters is not None:
            arrays |= {f"pivots/{name}": values for name, values in parameter_maps(prepared.parameters).items()}
        return Spectra(arrays)
