"""What templates of lensing and of the foregrounds take off a cleaned field, and what is then left in each zone.

`splits` stands for two fields throughout: the cleaned splits' mean, and their half-difference.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands, MaskedField
from cmilc_hpc.spectra.regression import regress, weighted_sum
from cmilc_hpc.spectra.tracers import Tracers
from cmilc_hpc.spectra.zones import Zones
from cmilc_hpc.sphere import sht

NO_TEMPLATE = "none"
# A tracer with this many times the power of its noise can be subtracted at almost no cost in noise.
BRIGHT_TRACER = 10
# A convention: how often chance alone may pass for a correlation of the tracers with the cleaned map, in one bin.
TRACER_PTE = 0.01
# The same for a lensing template, in all bins together. It is also how often an even delensing may look uneven.
LENSING_PTE = 0.001
# The same for that template's correlation with foregrounds or noise, which decides only a warning. Where both
# fields are uneven over the sky, chance gives a larger χ², so that must exceed this many times its dof as well.
CONTAMINATION_PTE, CONTAMINATION_CHI2_PER_DOF = 1e-6, 3
# A numerical guard for filtered templates: one holds nothing at an l where it has this share of its greatest C_l.
EMPTY_MULTIPOLE = 1e-6


@dataclass(frozen=True)
class Subtracted:
    """What is measured of one method's foregrounds, after delensing with one template or none.

    `coherent`, (2, bin), is the D_l that the bright tracers take off the splits' mean and half-difference. `powers`,
    (3, band, zone), is the D_l that is left of those two, and that which delensing took. Both are in uK_CMB².
    `areas`, `levels` and `covariance` are those of the `Zones`. Without any tracer, all but `coherent` are empty.
    """

    coherent: Array
    powers: Array
    areas: Array
    levels: Array
    covariance: Array

    def arrays(self, template: str) -> dict[str, Array]:
        """Return it as entries of `Spectra.arrays`."""
        return {f"subtracted/{template}/{name}": values for name, values in vars(self).items()}

    @staticmethod
    def is_in(spectra: Spectra, template: str) -> bool:
        """Say whether it has been measured."""
        return f"subtracted/{template}/coherent" in spectra.arrays

    @classmethod
    def of(cls, spectra: Spectra, template: str) -> "Subtracted":
        """Return what `arrays` put there."""
        return cls(*(spectra.arrays[f"subtracted/{template}/{field.name}"] for field in fields(cls)))


@dataclass(frozen=True)
class _LensingTemplate:
    """A template's coefficients: as given, times each mask, and as the broad bands need them."""

    alm: Array
    masked: dict[str, Array]
    in_bands: MaskedField


def _pte(chi2: Array | float, dof: Array | int | np.integer) -> Array:
    """Return the chance of a larger χ²."""
    from scipy.special import chdtrc  # Planning imports this module, and need not pay for scipy.

    return chdtrc(dof, chi2)


def _power_removed(estimator: Estimator, field: Array, template: Array) -> Array:
    """Return D(f, f) − D(f − t, f − t) = D(t, 2f − t), (bin), for a masked field f and a masked template t."""
    return estimator.master.decoupled(template, 2 * field - template) / estimator.transfer[0]


class Subtraction:
    """Subtracts the templates from any method of one realisation.

    `lensing` has the coefficients of each lensing template by its name, at the output beam and in any unit.
    """

    def __init__(self, masks: Masks, bands: BroadBands, tracers: Tracers, lensing: Mapping[str, Array]) -> None:
        self._masks = masks
        self._bands = bands
        self._members = bands.binning.members()
        self._lensing = {
            name: _LensingTemplate(alm, self._under_each_mask(alm), bands.apply_mask(alm))
            for name, alm in lensing.items()
        }
        self._zones: Zones | None = None
        self._bright_tracers: MaskedField | None = None
        self._masked_tracers: list[Array] = []
        if len(tracers.brightness):
            masked = bands.apply_mask(tracers.alm)
            self._zones = Zones(bands, masked)
            self._masked_tracers = [*masked.masked[0], *masked.masked[1]]
            if np.any(is_bright := tracers.brightness > BRIGHT_TRACER):
                self._bright_tracers = masked[:, is_bright]

    def _under_each_mask(self, alm: Array) -> dict[str, Array]:
        return {mask: estimator.masked(alm).astype(complex) for mask, estimator in self._masks.estimators.items()}

    def measure(self, spectra: Spectra, mean: Array, difference: Array) -> Spectra:
        """Add the arrays of `Subtracted`, for each lensing template and for none.

        `mean` and `difference` are the coefficients of the cleaned splits, in uK_CMB. For each template, this adds too:

        - `delensing/TEMPLATE/MASK`, (bin): the D_l that it takes off the mean;
        - `delensing/TEMPLATE/coverage`, (bin): the share of each bin in which it is used;
        - `delensing/TEMPLATE/foreign`, (1): the share of it that is clearly the data's own foregrounds or noise.
        """
        splits = self._bands.apply_mask(np.array([mean, difference]))
        arrays = self._subtract(splits, None).arrays(NO_TEMPLATE)
        masked_mean = self._under_each_mask(mean) if self._lensing else {}
        for name, template in self._lensing.items():
            weights, coverage = self._lensing_weights(masked_mean["full"], template)
            arrays[f"delensing/{name}/coverage"] = coverage
            arrays[f"delensing/{name}/foreign"] = np.array([self._contamination(template, splits.masked[1])])
            for mask, estimator in self._masks.estimators.items():
                masked_lensing = sht.filtered(template.masked[mask], weights)
                arrays[f"delensing/{name}/{mask}"] = _power_removed(estimator, masked_mean[mask], masked_lensing)
            lensing = template.in_bands.apply(partial(sht.filtered, response=weights[: self._bands.lmax + 1]))
            arrays |= self._subtract(splits, lensing).arrays(name)
        return replace(spectra, arrays=spectra.arrays | arrays)

    def _filled_members(self, template: Array) -> Array:
        """Return 1 where l is in a bin and a template has power there, as (bin, l)."""
        power = sht.cross_spectrum(template, template)
        return self._members[:, : len(power)] * (power > EMPTY_MULTIPOLE * power[2:].max())

    def _lensing_weights(self, masked_mean: Array, template: _LensingTemplate) -> tuple[Array, Array]:
        """Return the template's weight, (l), and the share of each bin's lensing power that it covers, (bin).

        Both are 0 if the template does not correlate with the cleaned map.
        """
        members = self._filled_members(template.alm)
        regression = regress(masked_mean, template.masked["full"][None], members, self._masks.f_sky)
        is_useful = _pte(regression.chi2.sum(), dof=np.count_nonzero(members.any(axis=1))) < LENSING_PTE
        if not is_useful:
            members = np.zeros_like(members)
        lensing_d_ell = np.arange(members.shape[1]) ** 2  # Its C_l is nearly white.
        return regression.weights[:, 0] @ members, members @ lensing_d_ell / (self._members @ lensing_d_ell)

    def _contamination(self, template: _LensingTemplate, masked_difference: Array) -> float:
        """Return the share of a template's power that fields with no CMB explain, or 0 if that may be chance.

        The fields are the tracers and the splits' differences, and the share is (χ² − dof) / (f_sky Σ (2l + 1)).
        A template made of the data's own B modes has their foregrounds, or one split's noise, and their tensors too.
        """
        members = self._filled_members(template.in_bands.masked)
        if not members.any():
            return 0.0
        cmb_free = np.array([masked_difference, *self._masked_tracers])
        chi2 = regress(template.in_bands.masked, cmb_free, members, self._masks.f_sky).chi2.sum()
        dof = len(cmb_free) * members.any(axis=1).sum()
        if chi2 > CONTAMINATION_CHI2_PER_DOF * dof and _pte(chi2, dof) < CONTAMINATION_PTE:
            modes = self._masks.f_sky * np.sum(members * (2 * np.arange(members.shape[1]) + 1))
            return float((chi2 - dof) / modes)
        return 0.0

    def _without_bright_tracers(self, splits: MaskedField) -> tuple[MaskedField, Array]:
        """Return the splits without what they clearly share with the bright tracers, and the D_l that goes, (2, bin).

        That is the part of the residual which is a copy of the tracers: see docs/method.md (19).
        """
        nothing_removed = np.zeros((2, len(self._members)))
        if self._bright_tracers is None:
            return splits, nothing_removed
        members = self._members[:, : self._bands.lmax + 1]
        tracer_means, tracer_differences = self._bright_tracers.masked

        def binned_power(tracers: Array) -> Array:
            return members @ np.array([sht.cross_spectrum(alm, alm) for alm in tracers]).T

        is_bright = binned_power(tracer_means) > (1 + BRIGHT_TRACER) * binned_power(tracer_differences)
        # An ILC trades foregrounds for noise. Fitting the noise too would only make that trade again, under the mask.
        noise = sht.cross_spectra(tracer_differences, splits.masked[1:])[..., 0]
        regression = regress(splits.masked[0], tracer_means, members, self._masks.f_sky, noise=noise, used=is_bright)
        is_clear = _pte(regression.chi2, dof=is_bright.sum(axis=1)) < TRACER_PTE
        if not np.any(is_clear):
            return splits, nothing_removed
        weights = members.T @ np.where(is_clear[:, None], regression.weights, 0)
        copy = self._bright_tracers.apply(partial(weighted_sum, weights=weights))
        estimator = self._masks.estimators["full"]
        removed = [_power_removed(estimator, *pair) for pair in zip(splits.masked, copy.masked, strict=True)]
        return splits - copy, np.array(removed)

    def _subtract(self, splits: MaskedField, lensing: MaskedField | None) -> Subtracted:
        """Subtract any estimate of the `lensing`, and then the bright tracers, and measure the rest in each zone."""
        if lensing is not None:  # The half-difference holds no sky.
            splits = splits - lensing.apply(lambda alm: np.array([alm, np.zeros_like(alm)]))
        splits, coherent = self._without_bright_tracers(splits)
        if (zones := self._zones) is None:
            return Subtracted(coherent, *np.zeros((4, 0)))
        mean, difference = zones.powers(splits)
        delensed = np.zeros_like(mean) if lensing is None else zones.powers(splits[0] + lensing) - mean
        return Subtracted(coherent, np.array([mean, difference, delensed]), zones.areas, zones.levels, zones.covariance)
