"""The cross-spectra of all pairs of channels, and an ILC that needs nothing else. Bandpowers are D_l in uK_CMB².

The pairs are those of `np.triu_indices`. With weights w and v, two cleaned maps have the cross-spectrum wᵀ Ĉ v.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.weights import channel_weights, cholesky_solve

# The ILC's covariance is a mean over bins, under a Gaussian in ln l of this width. A convention: the foregrounds and
# the noise change little over it.
KERNEL_WIDTH = 0.2
# Ĉ scatters, and may be negative where noise dominates. A convention, which keeps M positive: the truth is 1 or more.
LEAST_NOISE_SHARE = 0.25


def pair_products(first: Array, second: Array) -> Array:
    """Return the pairs' elements of (a bᵀ + b aᵀ) / 2. Shapes: (..., channel), (..., channel) → (..., pair)."""
    rows, columns = np.triu_indices(first.shape[-1])
    return (first[..., rows] * second[..., columns] + second[..., rows] * first[..., columns]) / 2


def pair_numbers(channels: int) -> Array:
    """Return the place among the pairs of each element of a symmetric matrix, (channel, channel)."""
    numbers, (rows, columns) = np.zeros((channels, channels), int), np.triu_indices(channels)
    numbers[rows, columns] = numbers[columns, rows] = np.arange(len(rows))
    return numbers


@dataclass(frozen=True)
class CmbBandpowers:
    """Bandpowers of the CMB, (bin), their `covariance`, and those to expect of `lensing` and of tensors with r = 1."""

    centres: Array
    cross: Array
    covariance: Array
    lensing: Array
    tensor: Array


@dataclass(frozen=True)
class IlcWeights:
    """The weights w, (bin, channel), and P, (bin, channel, channel), by which δw = −P δM w for a change of M."""

    values: Array
    response: Array


@dataclass(frozen=True)
class ChannelSpectra:
    """The BB spectra of one sky.

    Attributes:
        centres: (bin), the mean multipoles.
        signal: Ĉ, (bin, pair), with no noise bias.
        covariance: Σ, (bin, pair, bin, pair), that of Ĉ.
        theory: (2, bin, pair), the lensed CMB and tensors of r = 1, through each pair's windows.
        noise: N, (bin, channel), that of each channel's whole map, if it is known. It only guides the weights.
    """

    centres: Array
    signal: Array
    covariance: Array
    theory: Array
    noise: Array | None = None

    @cached_property
    def _numbers(self) -> Array:
        return pair_numbers(int((2 * self.signal.shape[1]) ** 0.5))

    @cached_property
    def _kernel(self) -> Array:
        kernel = np.exp(-0.5 * (np.log(self.centres[:, None] / self.centres) / KERNEL_WIDTH) ** 2)
        return kernel / kernel.sum(axis=1, keepdims=True)

    @cached_property
    def _with_smoothed(self) -> Array:
        """Return the covariance of each bin's Ĉ_ij with its smoothed M_kl, (bin, i, j, k, l)."""
        by_pair = np.einsum("bpcq,bc->bpq", self.covariance, self._kernel)
        return by_pair[:, self._numbers[:, :, None, None], self._numbers]

    @cached_property
    def _total(self) -> Array:
        """Return M = Ĉ + N, (bin, channel, channel), smoothed over the bins and kept above `LEAST_NOISE_SHARE` of N."""
        assert self.noise is not None
        rms = np.sqrt(self._kernel @ self.noise)
        scale = rms[:, :, None] * rms[:, None]
        ratios, axes = np.linalg.eigh((self._kernel @ self.signal)[:, self._numbers] / scale)
        return scale * ((axes * np.maximum(1 + ratios, LEAST_NOISE_SHARE)[:, None]) @ axes.mT)

    def weights(self, mixing: Array, fractions: Sequence[float] = ()) -> IlcWeights:
        """Return the `channel_weights` of each bin. They need the `noise`."""
        whitener = np.diag(self._total[0].diagonal() ** -0.5)
        factor = np.linalg.cholesky(whitener @ self._total @ whitener)
        probes = cholesky_solve(factor, whitener[None])
        solved = channel_weights(factor, whitener, mixing, fractions=fractions, c_inv_probes=probes)
        return IlcWeights(solved[..., 0], -solved[..., 1:])

    def cross(self, first: IlcWeights, second: IlcWeights) -> CmbBandpowers:
        """Return the cross-spectrum of two cleaned maps, wᵀ Ĉ v, without the ILC bias.

        The weights follow the errors δC of the spectra, and so cancel some of them. By Stein's lemma that bias is

            ⟨δwᵀ δC v + wᵀ δC δv⟩ = −Σ_ijkl Cov(Ĉ_ij, M_kl) (P_ik v_j w_l + P′_ik w_j v_l),

        where P′ is the second map's P. It is exact if δC is Gaussian.
        """
        cancelled = np.zeros(len(self.centres))
        for own, other in ((first, second), (second, first)):
            by_channel = np.einsum("bijkl,bj,bl->bik", self._with_smoothed, other.values, own.values)
            cancelled += np.einsum("bik,bik->b", by_channel, own.response)
        on_pairs = pair_products(first.values, second.values) * np.bincount(self._numbers.ravel())
        covariance = np.einsum("bcq,cq->bc", np.einsum("bp,bpcq->bcq", on_pairs, self.covariance), on_pairs)
        lensing, tensor = (self.theory * on_pairs).sum(axis=-1)
        return CmbBandpowers(
            self.centres, (self.signal * on_pairs).sum(axis=-1) + cancelled, covariance, lensing, tensor
        )
