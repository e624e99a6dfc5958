"""The method `robust` in one realisation: from the channels' large scales to the bandpowers of its two maps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.pipeline.local_pivots import parameter_maps, polarisation_of
from cmilc_hpc.pipeline.nulls import null_tests
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.pipeline.stability import StabilityMeasurement
from cmilc_hpc.sky.calibration import error_matrices
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.nulls import NullEstimator
from cmilc_hpc.spectra.robust import RobustChannels, RobustEstimator, binned_estimator, dimmed_mask, robust_binning
from cmilc_hpc.spectra.stability import varied_masks
from cmilc_hpc.spectra.transfer import Losses, transfer_functions


def robust_masks(setup: Setup, mask: Array, level: Array, losses: Losses) -> tuple[Estimator, dict[str, Estimator]]:
    """Return the estimator of `robust`, and those of any variations, from the mask and the foregrounds' level."""
    dimmed, binning = dimmed_mask(mask, level), robust_binning(setup.binning.lmin, setup.pivots_lmax)
    varied = varied_masks(dimmed, mask, level) if setup.stability else {}
    masters = [binned_estimator(values, binning) for values in (dimmed, *varied.values())]
    own, *others = map(Estimator, masters, transfer_functions(setup.low_ell.analysis, losses, masters))
    return own, dict(zip(varied, others, strict=True))


class RobustMeasurement:
    """Measures any realisation of a dataset."""

    def __init__(self, setup: Setup, masks: Masks, footprint: Footprint | None) -> None:
        assert setup.robust and masks.robust
        self._setup, analysis = setup, setup.analysis
        self._channels = [setup.channels[key] for key in setup.polarised_channels]
        under = partial(
            RobustEstimator,
            [channel.band for channel in self._channels],
            theory=np.array(analysis.theory.spectra("BB", setup.pivots_lmax)),
            beam=analysis.output_beam(),
            lmin=setup.binning.lmin,
            pivots=setup.robust.scales[0].pivots,
            coverage=footprint.coverage if footprint else None,
        )
        self._estimator = under(masks.robust.master)
        varied = {name: under(estimator.master) for name, estimator in masks.varied.items()}
        names = [channel.name for channel in self._channels]
        self._stability = StabilityMeasurement(self._estimator, varied, names) if setup.stability else None
        centres = robust_binning(setup.binning.lmin, setup.pivots_lmax).centres
        self._nulls = NullEstimator(masks.robust.master, centres, setup.binning.lmin, analysis.output_beam())

    def measure(self, channels: Mapping[str, Components], lensing_templates: Mapping[str, Array]) -> Spectra:
        """Return the bandpowers with each template and with none, and the tests, from the channels' `POLARISATION`."""
        setup, estimator = self._setup, self._estimator
        polarisation = np.array(list(polarisation_of(setup, channels, setup.split_components).values()))
        try:
            if not setup.has_result:
                return Spectra(null_tests(setup, self._nulls, polarisation))
            prepared = estimator.prepare(polarisation[:2])
            arrays = self._bandpowers(prepared, polarisation, lensing_templates)
            arrays |= null_tests(setup, self._nulls, polarisation)
            arrays |= self._stability.measure(prepared, polarisation[:2]) if self._stability else {}
        except (CmilcError, ConstraintError) as error:
            return Spectra(error=str(error).removesuffix("."))
        arrays |= {"moments": np.array(prepared.moments), "channels": np.array([len(self._channels)])}
        arrays["index_cost"] = np.array([prepared.index_cost])
        if prepared.parameters is not None:
            arrays |= {f"pivots/{name}": values for name, values in parameter_maps(prepared.parameters).items()}
        return Spectra(arrays)

    def _bandpowers(self, prepared: RobustChannels, polarisation: Array, templates: Mapping[str, Array]) -> Components:
        errors, arrays = error_matrices(self._channels), {}
        if errors:
            e_modes = self._estimator.masked(polarisation[:2, :, 0])
            prepared = replace(prepared, masked=np.hstack([prepared.masked, e_modes]))
            arrays["errors"] = np.array([[*place, self._channels[place[0]].errors[place[1]]] for place in errors])
            arrays["channel_names"] = np.char.encode([channel.name for channel in self._channels], "utf-8")
        matrices = np.array([np.hstack([of_b, 0 * of_b, of_e]) for of_b, of_e in errors.values()]) if errors else None
        for template, bandpowers in self._estimator.measure(prepared, templates, matrices).items():
            arrays |= bandpowers.arrays(template)
        return arrays
