"""Null tests: spectra between two maps that must not correlate, so that they need no model of the noise."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.harmonic import local_mean
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.crosses import mode_covariance
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# The bins are joined until each has this many modes, and this share of the multipoles. Few bins keep a test sharp.
LEAST_MODES, LEAST_SHARE = 30, 0.15
# The fields fade in from half the first multipole, and out over this share of the last. A sharp cut would ring, and
# carry a few modes of a survey's noisy rim into its middle. Both are wide enough for 1/f noise on SO's hit map.
FADE_OUT = 0.25
# How a field's power varies over the sky is measured up to this multipole. Finer structure barely couples the bins.
ENVELOPE_LMAX = 40
# The fields are made white by a `local_mean` of this width, which can follow the reionisation bump of EE.
WHITENING_WIDTH = 0.15
# The probability of a whole set comes from so many draws of its tests. It is then good to 20% at 0.005.
DRAWS = 5000


def smallest_of(chi2: Array, correlation: Array, dof: int) -> float:
    """Return the probability that the largest of some tests' `chi2` is so large by chance.

    Each is a sum of `dof` squares of Gaussians, which have the `correlation`, (test, test), from test to test. Beyond
    what the draws resolve, the tests are taken as independent, which is then nearly so, and errs on the safe side.
    """
    from scipy.special import chdtrc  # Planning imports this module, and need not pay for scipy.

    variances, modes = np.linalg.eigh(correlation)
    root = modes * np.sqrt(np.maximum(variances, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    draws = np.random.default_rng(0).standard_normal((DRAWS, dof, len(chi2)), np.float32) @ root.T.astype(np.float32)
    exceeding = np.count_nonzero(np.sum(draws**2, axis=1).max(axis=1) >= chi2.max())
    return exceeding / DRAWS if exceeding >= 10 else min(len(chi2) * float(chdtrc(dof, chi2.max())), 10 / DRAWS)


def disjoint_differences(count: int) -> Iterator[tuple[str, Array]]:
    """Yield pairs of differences that share none of `count` splits: a name, and each split's weight, (2, split).

    More than four splits are put in four groups: in their order, and also in turn.
    """
    splits = np.arange(count)
    groupings = [np.array_split(splits, 4), [splits[start::4] for start in range(4)]]
    for groups in groupings[: (count >= 4) + (count > 4)]:
        means = [np.isin(splits, group) / len(group) for group in groups]
        names = ["+".join(map(str, group + 1)) for group in groups]
        for a, b, c, d in ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)):
            name = f"splits ({names[a]} less {names[b]}) x ({names[c]} less {names[d]})"
            yield name, np.array([means[a] - means[b], means[c] - means[d]])


def single_differences(count: int) -> Iterator[tuple[str, Array]]:
    """Yield the difference of each two of `count` splits: a name, and each split's weight."""
    for first, second in itertools.combinations(range(count), 2):
        yield f"splits ({first + 1} less {second + 1})", np.eye(count)[first] - np.eye(count)[second]


@dataclass(frozen=True)
class NullTests:
    """The tests of one realisation.

    Attributes:
        names: What each test is of.
        ell: (bin), the bins' centres.
        sigmas: (test, bin), each bandpower over its error.
        chi2: (test), with as many degrees of freedom as there are bins.
        overall: The probability of the largest of those, among so many tests and with their correlations.
    """

    names: Sequence[str]
    ell: Array
    sigmas: Array
    chi2: Array
    overall: float

    def arrays(self) -> dict[str, Array]:
        """Return them as entries of `Spectra.arrays`."""
        named = vars(self) | {"names": np.char.encode(self.names, "utf-8"), "overall": np.array([self.overall])}
        return {f"nulls/{name}": values for name, values in named.items()}

    @classmethod
    def of(cls, spectra: Spectra) -> "NullTests | None":
        """Return what `arrays` put there, if the sky had modes enough for any test."""
        if "nulls/names" not in spectra.arrays:
            return None
        names, ell, sigmas, chi2, overall = (spectra.arrays[f"nulls/{name}"] for name in cls.__annotations__)
        return cls(np.char.decode(names, "utf-8").tolist(), ell, sigmas, chi2, float(overall[0]))


def _joined_bins(master: Master, centres: Array) -> Array:
    """Return the weight of each of the `master`'s bins in those of the tests, which end where the fields fade."""
    modes, widths = 1 / mode_covariance(master).diagonal(), np.count_nonzero(master.decoupling, axis=1)
    groups: list[list[int]] = [[]]
    for index in np.flatnonzero(centres < (1 - FADE_OUT / 2) * master.lmax).tolist():
        groups[-1].append(index)
        if modes[groups[-1]].sum() >= LEAST_MODES and widths[groups[-1]].sum() >= LEAST_SHARE * widths.sum():
            groups.append([])
    rest = groups.pop()
    joining = np.zeros((len(groups), len(modes)))
    for row, group in zip(joining, groups, strict=True):
        members = group + rest * (group is groups[-1])
        row[members] = modes[members] / modes[members].sum()
    return joining


def gaussian_sigmas(correlation: Array, modes: Array) -> Array:
    """Return in Gaussian sigmas a correlation ρ that ν modes show, by Student's t = ρ √((ν − 1) / (1 − ρ²))."""
    from scipy.special import ndtri, stdtr  # Planning imports this module, and need not pay for scipy.

    dof = np.maximum(modes - 1, 1)
    tail = stdtr(dof, -np.abs(correlation) * np.sqrt(dof / np.maximum(1 - correlation**2, 1e-12)))
    return -np.sign(correlation) * ndtri(np.maximum(tail, 1e-300))


class NullEstimator:
    """Tests pairs of masked fields for a correlation. `centres` are those of the `master`'s bins.

    The fields come at a `beam`, (l).
    """

    def __init__(self, master: Master, centres: Array, lmin: int, beam: Array) -> None:
        ell = np.arange(master.lmax + 1)
        ramps = np.clip([(ell - lmin / 2) / (0.75 * lmin), (master.lmax + 1 - ell) / (FADE_OUT * master.lmax)], 0, 1)
        self._master, self._lmin, self._beam = master, lmin, beam[: master.lmax + 1]
        self._fade, joining = np.prod(np.sin(np.pi / 2 * ramps) ** 2, axis=0), _joined_bins(master, centres)
        self.ell, self._grid = joining @ centres, gauss_legendre(master.lmax)
        self._binning = joining @ (master.decoupling / master.decoupling.sum(axis=1, keepdims=True))
        cosines, areas = legendre.leggauss(master.lmax + ENVELOPE_LMAX)
        in_bins = self._binning @ legendre.legvander(cosines, master.lmax).T
        of_envelope = legendre.legvander(cosines, ENVELOPE_LMAX) * (2 * np.arange(ENVELOPE_LMAX + 1) + 1)
        self._coupling = np.einsum("bx,cx,xL->bcL", in_bins, in_bins * areas / 2, of_envelope)

    def masked(self, alm: Array) -> Array:
        """Return the coefficients of mask × field, with no beam. They are faded before the mask, and restored after."""
        masked = self._master.masked(sht.filtered(alm.astype(complex), self._fade / self._beam), self._master.lmax)
        return sht.filtered(masked, 1 / np.maximum(self._fade, 0.25))

    def _mode_covariance(self, pair: Array) -> Array:
        """Return the `mode_covariance`, (bin, bin), of two white fields, with their own power in the place of the mask.

        K_bc = Σ_L (2L + 1) E_L / E_0 · ½ ∫ w_b w_c P_L dμ, for the cross-spectrum E of the fields' squares, and each
        bin's weights as w = Σ_l w_l P_l(μ). So it holds however uneven the noise is.
        """
        squares = self._grid.analyse(self._grid.synthesise(pair) ** 2, min(ENVELOPE_LMAX, self._master.lmax))
        envelope = sht.cross_spectrum(*squares)
        return self._coupling[..., : len(envelope)] @ envelope / envelope[0]

    def measure(self, pairs: Mapping[str, Array], allowed: Mapping[str, float]) -> NullTests:
        """Test some pairs of fields, each (2, coefficient). The second may be `allowed` to hold a share of the first.

        Each field is made white, so that all the modes of a bin count alike.
        """
        fields = np.concatenate(list(pairs.values()))
        power = np.transpose([sht.cross_spectrum(field, field) for field in fields])
        power = local_mean(power, self._lmin, WHITENING_WIDTH).T
        white = np.array(list(map(sht.filtered, fields, self._binning.any(axis=0) * power**-0.5)), np.complex64)
        sigmas, chi2, ratios = [], [], np.sqrt(power[::2] / power[1::2])
        for name, pair, ratio in zip(pairs, white.reshape(len(pairs), 2, -1), ratios, strict=True):
            first, second, cross = (
                self._binning @ sht.cross_spectrum(*pair[both]) for both in ([0, 0], [1, 1], [0, 1])
            )
            of_modes = self._mode_covariance(pair)
            modes = 1 / of_modes.diagonal()
            sigmas.append(gaussian_sigmas(cross / np.sqrt(first * second), modes))
            template = allowed.get(name, 0) * np.sqrt(modes) * (self._binning @ ratio)
            covariance = of_modes * np.sqrt(np.outer(modes, modes)) + np.outer(template, template)
            chi2.append(sigmas[-1] @ np.linalg.solve(covariance, sigmas[-1]))
        likeness = np.atleast_2d(np.corrcoef(white.view(np.float32)))
        correlation = likeness[::2, ::2] * likeness[1::2, 1::2] + likeness[::2, 1::2] * likeness[1::2, ::2]
        overall = smallest_of(np.array(chi2), correlation, len(self.ell))
        return NullTests(list(pairs), self.ell, np.array(sigmas), np.array(chi2), overall)
