"""What templates of lensing and of the foregrounds take off a cleaned field, and what is then left in each zone."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.broad_bands import MASKED, BroadBands
from cmilc_hpc.spectra.regression import regress, weighted_sum
from cmilc_hpc.spectra.tracers import Tracers
from cmilc_hpc.spectra.zones import Zones
from cmilc_hpc.sphere import sht

NO_TEMPLATE = "none"
# A tracer this far above its noise in a bin can be taken off at almost no cost in noise.
BRIGHT_TRACER = 10
# How often chance alone may pass for a use of the tracers in one bin, and of a lensing template in all bins together.
TRACER_CHANCE, LENSING_CHANCE = 0.01, 0.001
# The same for a template's likeness to foregrounds or noise. Where both are uneven, χ² may be this many times larger.
FOREIGN_CHANCE, UNEVEN_CHANCE = 1e-6, 3
# A template holds nothing at a multipole where it has this little of its greatest power.
EMPTY_MULTIPOLE = 1e-6


@dataclass(frozen=True)
class Subtracted:
    """What is measured of one method's foregrounds, after delensing with one template or none.

    `coherent`, (half, bin), is the power that the bright tracers take off the splits' mean and half-difference.
    `powers`, (3, band, zone), is what is left of those two, and what delensing took. The rest describes the `Zones`.
    Without any tracer there are no zones.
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
        return cls(*(spectra.arrays[f"subtracted/{template}/{one.name}"] for one in fields(cls)))


def _removed(estimator: Estimator, masked: Array, template: Array) -> Array:
    """Return the bandpowers of a masked field, less those after taking off a masked template."""
    return estimator.master.decoupled(template, 2 * masked - template) / estimator.transfer[0]


class Subtraction:
    """Measures any method of one realisation. `lensing` has each template by its name, at the output beam."""

    def __init__(self, masks: Masks, bands: BroadBands, tracers: Tracers, lensing: Mapping[str, Array]) -> None:
        self._masks, self._bands, self._members = masks, bands, bands.binning.members()
        views = bands.views(tracers.alm) if len(tracers.brightness) else np.zeros((3, 2, 0, 1))
        self._zones = Zones(bands, views) if views.size else None
        self._tracers = views[MASKED].reshape(-1, views.shape[-1])
        self._bright = views[:, :, tracers.brightness > BRIGHT_TRACER]
        self._lensing = {name: (alm, self._under_each_mask(alm), bands.views(alm)) for name, alm in lensing.items()}

    def _under_each_mask(self, alm: Array) -> dict[str, Array]:
        masters = {mask: one.master for mask, one in self._masks.estimators.items()}
        return {mask: one.masked(alm, one.lmax).astype(complex) for mask, one in masters.items()}

    def measure(self, spectra: Spectra, mean: Array, difference: Array) -> Spectra:
        """Add the arrays of `Subtracted` for each template and for none. The fields are the cleaned splits'.

        With them, `delensing/TEMPLATE/MASK` is the power that a template takes off the splits' mean, and
        `delensing/TEMPLATE/coverage` the share of each bin in which it is used. `delensing/TEMPLATE/foreign` is the
        share of the template that is clearly the data's own foregrounds or noise.
        """
        halves = self._bands.views(np.array([mean, difference]))
        arrays = self._after(halves, None).arrays(NO_TEMPLATE)
        masked = self._under_each_mask(mean) if self._lensing else {}
        for name, (template, masked_template, views) in self._lensing.items():
            weights, coverage = self._lensing_weights(masked["full"], template, masked_template["full"])
            arrays[f"delensing/{name}/coverage"] = coverage
            arrays[f"delensing/{name}/foreign"] = np.array([self._foreign_share(views[MASKED], halves[MASKED, 1])])
            for mask, estimator in self._masks.estimators.items():
                estimate = sht.filtered(masked_template[mask], weights)
                arrays[f"delensing/{name}/{mask}"] = _removed(estimator, masked[mask], estimate)
            arrays |= self._after(halves, sht.filtered(views, weights[: self._bands.lmax + 1])).arrays(name)
        return replace(spectra, arrays=spectra.arrays | arrays)

    def _lensing_weights(self, masked: Array, template: Array, masked_template: Array) -> tuple[Array, Array]:
        """Return each multipole's best weight, and the share of each bin that has one: none, if it is useless."""
        from scipy.special import chdtrc  # Planning imports this module, and need not pay for scipy.

        power = sht.cross_spectrum(template, template).astype(float)
        members = self._members * (power > EMPTY_MULTIPOLE * power[2:].max())
        found = regress(masked, masked_template[None], members, self._masks.f_sky)
        if not chdtrc(np.sum(members.any(axis=1)), found.chi2.sum()) < LENSING_CHANCE:
            members[:] = 0
        # Lensing's D_l goes as l².
        weight = self._members * np.arange(members.shape[1]) ** 2
        return found.weights[:, 0] @ members, np.sum(weight * members, axis=1) / weight.sum(axis=1)

    def _foreign_share(self, template: Array, difference: Array) -> float:
        """Return the share of a masked template that fields with no CMB explain, or 0 if that may be chance.

        They are the tracers and the splits' differences. A template made of the data's own B modes has their
        foregrounds, or one split's noise, and so their tensors too.
        """
        from scipy.special import chdtrc

        power = sht.cross_spectrum(template, template)
        members = self._members[:, : len(power)] * (power > EMPTY_MULTIPOLE * power[2:].max())
        if not members.any():
            return 0.0
        fields = np.array([difference, *self._tracers])
        chi2 = regress(template, fields, members, self._masks.f_sky).chi2.sum()
        dof, modes = len(fields) * members.any(axis=1).sum(), np.sum(members * (2 * np.arange(len(power)) + 1))
        clear = chi2 > UNEVEN_CHANCE * dof and chdtrc(dof, chi2) < FOREIGN_CHANCE
        return float(clear * (chi2 - dof) / (modes * self._masks.f_sky))

    def _without_bright_tracers(self, halves: Array) -> tuple[Array, Array]:
        """Return the halves without what they clearly share with the bright tracers, and the power that goes."""
        from scipy.special import chdtrc

        if not self._bright.size:
            return halves, np.zeros((2, len(self._members)))
        members, (mean, difference) = self._members[:, : self._bands.lmax + 1], self._bright[MASKED]
        powers = [members @ np.array([sht.cross_spectrum(one, one) for one in half]).T for half in (mean, difference)]
        used = powers[0] > (1 + BRIGHT_TRACER) * powers[1]
        # An ILC trades foregrounds for noise. Fitting the noise too would only make that trade again, under the mask.
        noise = sht.cross_spectra(difference, halves[MASKED, 1:])[..., 0]
        found = regress(halves[MASKED, 0], mean, members, self._masks.f_sky, noise=noise, used=used)
        if not np.any(clear := chdtrc(used.sum(axis=1), found.chi2) < TRACER_CHANCE):
            return halves, np.zeros((2, len(self._members)))
        shared = weighted_sum(self._bright, members.T @ (found.weights * clear[:, None]))
        pairs = zip(halves[MASKED], shared[MASKED], strict=True)
        return halves - shared, np.array([_removed(self._masks.estimators["full"], *pair) for pair in pairs])

    def _after(self, halves: Array, lensing: Array | None) -> Subtracted:
        """Both are `views`. The lensing is in the splits' mean alone."""
        left, coherent = self._without_bright_tracers(
            halves if lensing is None else halves - lensing[:, None] * [[1], [0]]
        )
        if self._zones is None:
            return Subtracted(coherent, *np.zeros((4, 0)))
        zones, powers = self._zones, self._zones.powers(left)
        taken = 0 * powers[0] if lensing is None else zones.powers(left[:, 0] + lensing) - powers[0]
        return Subtracted(coherent, np.array([*powers, taken]), zones.areas, zones.levels, zones.covariance)
