"""Gaussian skies as the channels' spectra, and SACC files of them that the sacc library writes by itself."""

from dataclasses import dataclass

import numpy as np
import sacc

from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.channels import ChannelSpectra

ELL = np.arange(2, 200)
CENTRES = np.arange(39.5, 190, 20)
WINDOWS = (np.abs(ELL - CENTRES[:, None]) < 10) * ELL * (ELL + 1) / (2 * np.pi) / 20
LENSING, TENSOR = np.array(theory("BB", ELL[-1]))[:, 2:] @ WINDOWS.T
DEPTHS = {27: 35, 39: 21, 93: 2.6, 145: 3.3, 225: 6.3, 280: 16}  # GHz: uK arcmin


@dataclass(frozen=True)
class Sky:
    """The foregrounds are D_l at l = 80 in uK_RJ². Each moment of the first order has `spread` times their rms."""

    r: float = 0.0
    dust: float = 15.0
    sync: float = 5.0
    spread: float = 0.0
    f_sky: float = 0.1
    freq_ghz: tuple = tuple(DEPTHS)

    @property
    def bands(self):
        return list(map(delta_band, self.freq_ghz))

    @property
    def noise(self):
        return np.outer(WINDOWS.sum(axis=1), [np.radians(DEPTHS[freq] / 60) ** 2 for freq in self.freq_ghz])

    @property
    def modes(self):
        return np.round(self.f_sky * 20 * (2 * CENTRES + 1)).astype(int)

    def sed(self, name):
        return mixing_matrix(self.bands, [], Pivots(), keep=name)[:, 0]

    @property
    def signal(self):
        """The mean spectra, (bin, channel, channel)."""
        powers = {"dust": self.dust, "sync": self.sync}
        powers |= {f"{name}_beta": power * self.spread**2 for name, power in powers.items()}
        galaxy = sum(power * np.outer(self.sed(name), self.sed(name)) for name, power in powers.items())
        return (LENSING + self.r * TENSOR)[:, None, None] + galaxy * (CENTRES[:, None, None] / 80) ** -0.5

    @property
    def total(self):
        return self.signal + self.noise[:, None] * np.eye(len(self.freq_ghz))

    def spectra(self, matrices):
        """Return them with the covariance of a Wishart matrix."""
        rows, columns = np.triu_indices(len(self.freq_ghz))
        products = np.einsum("bik,bjl->bijkl", self.total, self.total)
        by_pair = (products + products.swapaxes(3, 4))[:, rows, columns][..., rows, columns]
        covariance = np.einsum("bpq,bc->bpcq", by_pair, np.diag(1 / self.modes))
        expected = np.repeat(np.array([LENSING, TENSOR])[..., None], len(rows), axis=-1)
        return ChannelSpectra(CENTRES, matrices[:, rows, columns], covariance, expected, self.noise)

    def mean(self):
        return self.spectra(self.signal)

    def draw(self, seed):
        """Return the spectra of random modes, less the known noise."""
        rng, factors = np.random.default_rng(seed), np.linalg.cholesky(self.total)
        maps = [
            factor @ rng.normal(size=(len(factor), n)) / n**0.5 for factor, n in zip(factors, self.modes, strict=True)
        ]
        return self.spectra(np.array([modes @ modes.T for modes in maps]) - self.total + self.signal)


def as_sacc(sky, spectra, *, noise=False, order=None, flipped=False, scale=1.0, windows=True):
    """Return the signal or the noise. The pairs are in any `order`, and each bin is multiplied by its `scale`."""
    file, names, scale = sacc.Sacc(), [f"f{freq}" for freq in sky.freq_ghz], scale * np.ones(len(CENTRES))
    for name, freq in zip(names, sky.freq_ghz, strict=True):
        band = {"nu": freq + np.array([-0.5, 0, 0.5]), "bandpass": np.array([0.0, 1, 0])}
        file.add_tracer("NuMap", name, quantity="cmb_polarization", spin=2, ell=ELL, beam=ELL**0.0, **band)
    rows, columns = np.triu_indices(len(names))
    order = list(range(len(rows)) if order is None else order)
    values = spectra.noise[:, rows] * (rows == columns) if noise else spectra.signal
    window = sacc.BandpowerWindow(ELL, WINDOWS.T * scale) if windows else None
    for pair in order:
        first, second = (names[rows[pair]], names[columns[pair]])[:: -1 if flipped else 1]
        file.add_ell_cl("cl_bb", first, second, CENTRES, values[:, pair] * scale, window=window)
    if not noise:
        covariance = np.einsum("bpcq,b,c->pbqc", spectra.covariance, scale, scale)[order][:, :, order]
        file.add_covariance(covariance.reshape(len(file.mean), -1))
    return file


def write_suite(folder, sky, count=1):
    """Write some skies, and return their dataset."""
    for number in range(count):
        as_sacc(sky, sky.draw(number)).save_fits(str(folder / f"signal_{number}.fits"), overwrite=True)
    as_sacc(sky, sky.mean(), noise=True).save_fits(str(folder / "noise.fits"), overwrite=True)
    files = {"signal": str(folder / "signal_{realisation}.fits"), "noise": str(folder / "noise.fits")}
    return {"bandpowers": files, "realisations": count}
