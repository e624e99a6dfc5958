"""The maps of the method `robust`, and their bandpowers, which are D_l in uK_CMB².

    0. The ILC of least variance. Its residual is what it has traded for noise.
    1. An ILC with local pivots that nulls moments. Its residual is what that model lacks.

r comes from their cross-spectrum. The reionisation bump has too few modes for the two residuals to average out, so
there both maps accept more noise for a lower residual. The band limit is the tracers', so the cost does not grow with
nside.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.harmonic import (
    NOISE_KERNEL_WIDTH,
    cautious_weights,
    free_modes,
    harmonic_weights,
    local_mean,
    spectra_matrix,
)
from cmilc_hpc.ilc.pivots import LEAST_CHANNELS, fit_local_pivots, pixel_noise
from cmilc_hpc.ilc.probes import probe_alm
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.bandpowers import Spectra, within
from cmilc_hpc.spectra.crosses import MapPair
from cmilc_hpc.spectra.master import Binning, Master, mask_harmonics
from cmilc_hpc.spectra.templates import EMPTY_MULTIPOLE, NO_TEMPLATE
from cmilc_hpc.sphere import healpix, sht

# The moments, in the order in which they are nulled. The first three make cMILC06, and all five cMILC08.
MOMENTS = ("dust", "sync", "dust_beta", "sync_beta", "dust_temp")
# Map 1 nulls at least so many, and more while they raise its lensing plus noise by less than this factor.
LEAST_MOMENTS, AFFORDABLE_COST = 3, 1.5
# The last l of the bump. There the weights are `cautious_weights`, and map 1 nulls every moment that the channels can
# tell apart, which is taken to end at this cost. Tuned for LiteBIRD and PICO, though a last l of 10 does as well.
BUMP_LMAX, LARGEST_COST = 20, 1e4
# It need not if the sky shows only two spectra: if no third of the `free_modes` has this power. Noise alone reaches 2.
DETECTED_MODE = 3.0
# The mask falls to a quarter where the foregrounds have this multiple of their mean level under it. A lower value
# trades sigma_r for bias. Tuned with the priors of the local pivots.
DIMMING_LEVEL = 1.8
# A convention: that level is smoothed over this FWHM, so that the mask couples few multipoles.
LEVEL_FWHM_DEG = 10.0
# Conventions: a bin's width is this share of its first l, within these limits.
BIN_GROWTH, NARROWEST_BIN, WIDEST_BIN = 0.4, 3, 16
# K probes add about 2η / K to a bandpower's variance, which this keeps to 2% in the first bin, where η reaches 0.5.
PROBE_COUNT = 48


def dimmed_mask(mask: Array, level: Array) -> Array:
    """Return mask / (1 + x²)², for x in proportion to the foregrounds' `level`. Both are HEALPix maps.

    The residuals, and the noise of the local pivots, lie mostly in the brightest sky that a mask keeps.
    """
    level = healpix.smoothed(level, LEVEL_FWHM_DEG, healpix.nside_of(mask))
    mean_level = np.average(level, weights=mask)
    return mask / (1 + (level / (DIMMING_LEVEL * mean_level)) ** 2) ** 2 if mean_level > 0 else mask


def robust_binning(lmin: int, lmax: int) -> Binning:
    """Return bins that hold every multipole from `lmin` to `lmax`. The first are narrow, for the reionisation bump."""
    edges = [lmin]
    while (edge := edges[-1] + int(np.clip(BIN_GROWTH * edges[-1], NARROWEST_BIN, WIDEST_BIN))) <= lmax - NARROWEST_BIN:
        edges.append(edge)
    return Binning(lmin, lmax, WIDEST_BIN, (*edges, lmax + 1))


def binned_estimator(mask: Array, binning: Binning) -> Master:
    """Return an estimator that leaves the bins coupled, as the fit goes through its windows. It has no beam.

    Each bin weights its modes alike, and gives a white spectrum the D_l of its centre.
    """
    ell, centres = np.arange(binning.lmax + 1), binning.centres
    mask_alm = mask_harmonics(mask, ell[-1])
    coupling = sht.coupling_kernel(sht.cross_spectrum(mask_alm, mask_alm), ell[-1]) * (2 * ell + 1)
    average = (2.0 * ell + 1) * binning.members()
    average *= (centres * (centres + 1) / (2 * np.pi) / (average @ coupling).sum(axis=1))[:, None]
    return Master(mask_alm, average, average @ coupling)


def _least_power(bands: Sequence[Band], noise: Array, lensing: float, pivots: Pivots, count: int) -> float:
    """Return the `lensing` plus the least noise, [(Aᵀ N⁻¹ A)⁻¹]₀₀, of weights that null `count` of the `MOMENTS`."""
    whitened = mixing_matrix(bands, MOMENTS[:count], pivots) / np.sqrt(noise)[:, None]
    return lensing + float(np.linalg.qr(whitened[:, ::-1]).R[-1, -1]) ** -2


def index_cost(bands: Sequence[Band], noise: Array, lensing: float, pivots: Pivots) -> float:
    """Return the factor by which nulling the dust's index raises the `lensing` plus `noise`, which are both C_l."""
    if len(bands) <= LEAST_MOMENTS:
        return math.inf
    power = partial(_least_power, bands, noise, lensing, pivots)
    return power(LEAST_MOMENTS) / power(LEAST_MOMENTS - 1)


def moment_count(
    bands: Sequence[Band], noise: Array, lensing: float, pivots: Pivots, cost: float = AFFORDABLE_COST
) -> int:
    """Return how many of the `MOMENTS` can be nulled at this `cost`. The channels' `noise` and `lensing` are C_l."""
    most = min(len(MOMENTS), len(bands) - 1)
    least, power = min(LEAST_MOMENTS, most), partial(_least_power, bands, noise, lensing, pivots)
    return max(count for count in range(least, most + 1) if power(count) < cost * power(least))


def has_third_spectrum(total: Array, noise: Array, lmin: int) -> bool:
    """Return whether the largest scales hold more than one spectrum each of dust and synchrotron. No CMB enters.

    `total` and `noise`, (l, channel, channel), are the spectra of the splits' mean and half-difference.
    """
    covariance, noise = local_mean(total, lmin)[:1], local_mean(noise, lmin, NOISE_KERNEL_WIDTH)[:1]
    return bool(np.sum(free_modes(covariance, noise, np.ones((len(noise[0]), 1)))[0] > DETECTED_MODE) > 2)


@dataclass(frozen=True)
class RobustBandpowers:
    """The bandpowers of the two maps, with one lensing template or none.

    Attributes:
        total: (bin, 2, 2), in the splits' mean, as measured.
        noise: (bin, 2, 2), in their half-difference.
        gain: (bin, 2, 2), such that gain · total − noise has no ILC bias for a white signal.
        tensor_response: (bin, 2, 2), the share of the tensors' power that is then left.
        coverage: (bin), the share of each bin in which the template holds anything.
        weights: (bin, 2, channel), the maps' weights, as means over each bin.
        responses: (bin, error, sign, 2, 2), the change of total − noise by each error of calibration, if there are any.
    """

    total: Array
    noise: Array
    gain: Array
    tensor_response: Array
    coverage: Array
    weights: Array
    responses: Array | None = None

    def arrays(self, template: str) -> dict[str, Array]:
        """Return it as entries of `Spectra.arrays`."""
        return {f"templates/{template}/{name}": values for name, values in vars(self).items() if values is not None}

    @classmethod
    def of(cls, spectra: Spectra, template: str, bins: Array) -> "RobustBandpowers":
        """Return some bins of what `arrays` put there."""
        return cls(**{name: values[bins] for name, values in within(spectra.arrays, f"templates/{template}/").items()})

    @property
    def debiased(self) -> MapPair:
        """Return the pair whose cross-spectrum gives r."""
        return MapPair(self.gain * self.total, self.noise)


@dataclass(frozen=True)
class RobustChannels:
    """The channels' B modes, and what was chosen and fitted without the CMB.

    Attributes:
        whole: (2, row, coefficient), in the splits' mean and half-difference. The rows are the channels as they are,
            and then at local pivots.
        masked: The same under the mask, and with no beam.
        pivots: The common pivots.
        moments: The number of `MOMENTS` that map 1 nulls above the bump, and in it.
        index_cost: The channels' `index_cost`.
        parameters: The mean of the two splits' `LocalPivots.parameters`, or None if the channels are too few.
    """

    whole: Array
    masked: Array
    pivots: Pivots
    moments: tuple[int, int]
    index_cost: float
    parameters: Array | None


class RowSpectra(NamedTuple):
    """The spectra, (l, row, row), of some masked rows in the splits' mean and half-difference, and with the probes."""

    total: Array
    noise: Array
    probes: Array


class RobustEstimator:
    """Measures any realisation of a dataset. It keeps the masked probes of the ILC bias, which they share.

    `master` is the `binned_estimator`, and `coverage` that of any footprint. `theory`, (2, l), has the C_l of lensing
    and of tensors of r = 1. `beam`, (l), is that of the channels. Nothing below `lmin` is used.
    """

    def __init__(
        self,
        bands: Sequence[Band],
        master: Master,
        theory: Array,
        beam: Array,
        lmin: int,
        pivots: Pivots,
        coverage: Array | None = None,
    ) -> None:
        lmax = master.lmax
        self._bands, self._pivots, self._coverage, self._beam = bands, pivots, coverage, beam[: lmax + 1]
        self._lmin, self._kept = lmin, np.arange(lmax + 1) >= lmin
        self.master, self.theory = master, theory * self._kept
        white = np.array([probe_alm(index, lmax) for index in range(PROBE_COUNT)])
        self._probes = np.concatenate([self.master.masked(sht.filtered(white, cl**0.5), lmax) for cl in self.theory])
        self._probe_power = np.array([sht.cross_spectrum(probe, probe) for probe in self._probes]).T

    def masked(self, alm: Array) -> Array:
        """Return the coefficients of mask × field from `lmin` on, for a field at the channels' beam."""
        return self.master.masked(sht.filtered(alm.astype(complex), self._kept / self._beam), self.master.lmax)

    def prepare(self, halves: Array, pivots: Pivots | None = None) -> RobustChannels:
        """Give each of two splits its local pivots, about the estimator's or other `pivots`, and mask them.

        `halves`, (2, channel, 2, coefficient), has E and B of the splits' mean and of their first difference.
        """
        mean, difference = sht.resize(halves, self.master.lmax).astype(complex)
        whole, pivots = np.array([mean[:, 1], difference[:, 1]]), pivots or self._pivots
        masked = self.masked(whole)
        total, noise = (spectra_matrix(alm, alm) for alm in masked)
        channel_noise = noise.diagonal(axis1=1, axis2=2)
        if not np.all(np.any(channel_noise, axis=0)):
            raise CmilcError("`robust` needs each channel's noise, but some channel's splits do not differ.")
        lensing = np.median(self._probe_power[self._kept, :PROBE_COUNT])
        depths = self._bands, np.median(channel_noise[self._kept], axis=0), lensing, pivots
        bump_cost = LARGEST_COST if has_third_spectrum(total, noise, self._lmin) else AFFORDABLE_COST
        moments, cost = (moment_count(*depths), moment_count(*depths, bump_cost)), index_cost(*depths)
        if len(self._bands) < LEAST_CHANNELS:
            return RobustChannels(np.hstack([whole, whole]), np.hstack([masked, masked]), pivots, moments, cost, None)
        split_noise = 2 * pixel_noise(difference, self._beam)
        splits = mean + difference, mean - difference
        fits = [fit_local_pivots(alm, self._bands, split_noise, self._beam, pivots, self._coverage) for alm in splits]
        first, second = (fit.correction(alm, "B")[:, 0] for fit, alm in zip(fits, splits, strict=True))
        moved = np.array([first + second, first - second]) / 2
        whole, masked = np.hstack([whole, whole + moved]), np.hstack([masked, masked + self.masked(moved)])
        return RobustChannels(whole, masked, pivots, moments, cost, (fits[0].parameters + fits[1].parameters) / 2)

    def spectra(self, masked: Array) -> RowSpectra:
        """Return the spectra of some rows, (2, row, coefficient)."""
        mean, difference = masked
        return RowSpectra(
            spectra_matrix(mean, mean), spectra_matrix(difference, difference), spectra_matrix(mean, self._probes)
        )

    def weights(
        self, channels: RobustChannels, spectra: RowSpectra, templates: Sequence[int] = (), without: int | None = None
    ) -> Array:
        """Return the maps' weights and their change by each probe, (map, l, row, 1 + probe).

        `templates` are rows with no response to any spectrum, so their unit and sign do not matter. The weights may
        do `without` one channel.
        """
        count, (total, noise, probes) = len(self._bands), spectra
        used = [channel for channel in range(count) if channel != without]

        def mixing(nulled: int) -> Array:
            of_channels = mixing_matrix(self._bands, MOMENTS[: min(nulled, len(used) - 1)], channels.pivots)[used]
            return np.pad(of_channels, [(0, len(templates)), (0, 0)])

        weights = np.zeros((2, *probes.shape[:2], 1 + probes.shape[2]))
        for own, first_row, (above, in_bump) in zip(weights, (0, count), ((0, 0), channels.moments), strict=True):
            rows = [*(first_row + channel for channel in used), *templates]
            covariance = local_mean(total[:, rows][:, :, rows], self._lmin)
            correlations = local_mean(probes[:, rows], self._lmin)
            own[:, rows] = harmonic_weights(covariance, correlations, mixing(above))
            if self._lmin <= BUMP_LMAX:
                bump, own_noise = slice(BUMP_LMAX + 1), noise[:, rows][:, :, rows]
                own_noise = local_mean(own_noise, self._lmin, NOISE_KERNEL_WIDTH)[bump]
                own[bump, rows] = cautious_weights(covariance[bump], own_noise, correlations[bump], mixing(in_bump))
        return weights

    def measure(
        self, channels: RobustChannels, templates: Mapping[str, Array], errors: Array | None = None
    ) -> dict[str, RobustBandpowers]:
        """Return the bandpowers with each of the lensing `templates`, which are at the channels' beam, and with none.

        With `errors`, (error, channel, row), they get their `responses`. Rows that `channels` has beyond its own, such
        as E modes, serve only those.
        """
        rows = channels.masked.shape[1]
        of_templates = [[[self.masked(alm)], [0 * channels.masked[0, 0]]] for alm in templates.values()]
        spectra = self.spectra(np.hstack([channels.masked, *of_templates]))
        cases: dict[str, tuple[list[int], Array]] = {NO_TEMPLATE: ([], np.zeros(len(self.master.windows)))}
        for row, (name, alm) in enumerate(templates.items(), start=rows):
            power = sht.cross_spectrum(alm, alm)[: self.master.lmax + 1] / self._beam**2 * self._kept
            coverage = self.master.decoupling @ (power > EMPTY_MULTIPOLE * power.max()) / self.master.decoupling.sum(1)
            cases[name] = [row] * bool(power.any()), coverage
        measured = {}
        for name, (used, coverage) in cases.items():
            measured[name] = self.bandpowers(spectra, self.weights(channels, spectra, used), coverage)
            if errors is not None:
                measured[name] = replace(measured[name], responses=self._responses(channels, spectra, used, errors))
        return measured

    def _responses(self, channels: RobustChannels, spectra: RowSpectra, templates: list[int], errors: Array) -> Array:
        """Return the change of the maps' total less their noise, (bin, error, sign, 2, 2), if the rows d gain ± E d.

        The weights are found again. The local pivots are not, so a channel gains the same at those.
        """

        def signal(error: Array) -> Array:
            mixing = np.eye(spectra.total.shape[1])
            mixing[: 2 * len(error), : error.shape[1]] += np.vstack([error, error])
            total, noise = (mixing @ power @ mixing.T for power in spectra[:2])
            weights = self.weights(channels, RowSpectra(total, noise, spectra.probes[..., :1]), templates)[..., 0]
            return np.tensordot(
                self.master.decoupling, weights.swapaxes(0, 1) @ (total - noise) @ weights.transpose(1, 2, 0), 1
            )

        changed = np.array([[signal(error), signal(-error)] for error in errors])
        return np.moveaxis(changed - signal(0 * errors[0]), 2, 0)

    def bandpowers(self, spectra: RowSpectra, weights: Array, coverage: Array | float = 0.0) -> RobustBandpowers:
        """Return the bandpowers of the maps that have these `weights`.

        A probe u in the CMB leaves u + δwᵀd in the mean of a map, and δwᵀn in its difference. With the shares ρ and ρₙ
        of the probe's power in those, the gain is (1 + ρₙ) / ρ. That holds however large the bias is.
        """
        count, (total, noise, probes) = len(self._bands), spectra

        def binned(spectra: Array) -> Array:  # (l, ..., probe) → (probe, bin, ...)
            return np.moveaxis(np.tensordot(self.master.decoupling, spectra, 1), -1, 0)

        def share(power: Array) -> Array:  # (probe, bin, map, map) → (lensing or tensors, bin, map, map)
            cleaned, whole = (part.reshape(2, PROBE_COUNT, *part.shape[1:]).sum(axis=1) for part in (power, injected))
            return cleaned / whole

        of_total, of_noise = (binned(np.einsum("ilck,jlck->lijk", weights, part @ weights)) for part in (total, noise))
        injected = binned(self._probe_power[:, None, None])
        cancelled = binned(np.einsum("ilck,lck->lik", weights[..., 1:], probes)[:, :, None])
        in_mean, in_difference = share(injected + cancelled + cancelled.mT + of_total[1:]), share(of_noise[1:])
        gain = (1 + in_difference[0]) / in_mean[0]
        response, decoupling = gain * in_mean[1] - in_difference[1], self.master.decoupling
        of_channels = weights[..., :count, 0] + weights[..., count : 2 * count, 0]
        mean_weights = np.einsum("bl,mlc->bmc", decoupling / decoupling.sum(axis=1, keepdims=True), of_channels)
        return RobustBandpowers(of_total[0], of_noise[0], gain, response, coverage + 0 * gain[:, 0, 0], mean_weights)
