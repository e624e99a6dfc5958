"""The splits' cross-spectra of all pairs of a realisation's channels, in E and B, under the dataset's mask."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.harmonic import spectra_matrix
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.spectra.bandpowers import Estimator
from cmilc_hpc.spectra.channel_covariance import fiducial_spectra, gaussian_covariance
from cmilc_hpc.spectra.crosses import mode_covariance
from cmilc_hpc.spectra.splits import SplitEstimator
from cmilc_hpc.sphere import sht

# A convention: the spectra stop where a channel's beam is this many times fainter than the output beam. Beyond that,
# the mask would spread its deconvolved noise to the lower bins.
LARGEST_DECONVOLUTION = 100


@dataclass(frozen=True)
class MeasuredChannels:
    """D_l in uK_CMB², with no beam. The maps are each channel's E and B in turn, in the pairs of `np.triu_indices`.

    Shapes: centres (bin), windows (bin, l), signal, noise and fiducial (pair, bin), covariance (pair · bin)².
    """

    centres: Array
    windows: Array
    signal: Array
    noise: Array
    fiducial: Array
    covariance: Array


def common_bins(setup: Setup, fit_lmax: int) -> tuple[Array, int]:
    """Return which of the fitted bins every channel holds, and the last l at which all do."""
    analysis, binning, peaks = setup.analysis, setup.binning, setup.analysis.needlets.peaks
    ratios = np.array(
        [analysis.beam_ratio(channel, setup.pixels, analysis.lmax) for channel in setup.channels.values()]
    )
    usable = np.all((ratios > 0) & (ratios <= LARGEST_DECONVOLUTION), axis=0)
    # A channel that is missing from a scale may end anywhere above the peak before it.
    whole = [len(keys) == len(setup.channels) for keys in setup.scale_channels]
    usable &= np.arange(len(usable)) <= (analysis.lmax if all(whole) else peaks[max(whole.index(False) - 1, 0)])
    bins = (binning.members() @ ~usable[: binning.lmax + 1] == 0) & (binning.centres <= fit_lmax)
    return bins, int(np.flatnonzero(usable).max(initial=0))


def covariance_mb(setup: Setup, fit_lmax: int) -> float:
    """Return the size of the covariance, which BBPower needs whole."""
    pairs = len(setup.channels) * (2 * len(setup.channels) + 1)
    return 8e-6 * float(pairs * common_bins(setup, fit_lmax)[0].sum()) ** 2


def measure_channels(
    setup: Setup, channels: Sequence[Components], estimator: Estimator, fit_lmax: int, lensing: float
) -> MeasuredChannels:
    """Return the spectra of channels that hold both E and B at the output beam. They are masked as scalars.

    The signal is the power of the splits' mean less that of their differences, which is the noise. B is corrected for
    a footprint's cut, as the cleaned maps are. The fiducial CMB has no tensors, and this amplitude of `lensing`.
    """
    master, analysis, (bins, reach) = estimator.master, setup.analysis, common_bins(setup, fit_lmax)
    held = np.arange(analysis.lmax + 1) <= reach
    windows = master.windows[bins] * held[: master.lmax + 1]
    gains = np.tile(np.array([np.ones(bins.sum()), estimator.transfer[0, bins] ** -0.5]).T, len(channels))

    def bandpowers(component: str) -> Array:
        fields = (sht.filtered(alm.astype(complex), held) for channel in channels for alm in channel[component])
        masked = np.array([estimator.masked(alm) for alm in fields])
        power = np.tensordot(master.decoupling[bins], spectra_matrix(masked, masked), 1)
        return power * gains[:, None] * gains[..., None]

    noise = np.mean([bandpowers(name) for name in setup.differences], axis=0)
    signal, own_noise = bandpowers(setup.halves[0]) - noise, np.abs(np.einsum("bii->bi", noise))
    modes, fiducial = mode_covariance(master)[np.ix_(bins, bins)], np.zeros_like(signal)
    for row, (pair, amplitude) in enumerate((("EE", 1.0), ("BB", lensing))):
        cmb, maps = amplitude * windows @ analysis.spectra(pair)[0][: master.lmax + 1], slice(row, None, 2)
        fiducial[:, maps, maps] = fiducial_spectra(signal[:, maps, maps], own_noise[:, maps], cmb, 1 / modes.diagonal())
    of_splits = SplitEstimator(master, analysis.output_beam()[: master.lmax + 1], np.ones(master.lmax + 1))
    differences = (sht.filtered(channel[setup.differences[0]][1], held) for channel in channels)
    inhomogeneity = np.median(list(map(of_splits.noise_inhomogeneity, differences)), axis=0)
    covariance = gaussian_covariance(fiducial, own_noise, modes, len(setup.differences), inhomogeneity)
    rows, columns = np.triu_indices(2 * len(channels))
    signal, noise, fiducial = (power[:, rows, columns].T for power in (signal, noise, fiducial))
    return MeasuredChannels(setup.binning.centres[bins], windows, signal, noise, fiducial, covariance)
