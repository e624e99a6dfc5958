"""The whole sweep agrees with independent implementations, on skies that this package did not make."""

import csv

import healpy as hp
import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss, legval, legvander
from support import ROOT, file_dataset, largest_shift, summary_of


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ["litebird", "pico"])
def test_r_agrees_with_the_reference(instrument, shared, make_maps, tmp_path):
    lines = [line for line in (shared / "data/reference.csv").read_text().splitlines() if not line.startswith("#")]
    reference = {
        (row["method"], float(row["a_lens"])): {name: float(row[name]) for name in ("r", "sigma_r")}
        for row in csv.DictReader(lines)
        if (row["instrument"], row["nside"]) == (instrument, "64")
    }
    config = {
        "datasets": {instrument: file_dataset(make_maps(instrument, "--nside", "64"))},
        "lmax": 128,
        "needlets": {"peaks": [0, 25, 50, 100]},
        "spectra": {"lmax": 110},
    }
    rows = summary_of(config, tmp_path)
    assert len(rows) == len(reference) == 13 * 3
    shift = largest_shift(rows, [reference[row["method"], row["a_lens"]] for row in rows])
    print(f"shift: {shift:.1e} sigma_r")
    assert shift < 0.005


# What follows is docs/method.md again, slowly and densely, with healpy and numpy alone.
NSIDE, LMAX, PEAKS, FWHM_ARCMIN, ILC_BIAS, DELTA_ELL, FIT_LMAX = 32, 49, [0, 16, 32], 100, 0.02, 8, 42
ELL = np.arange(LMAX + 1)
# Each channel's frequency in GHz, beam in arcmin and depth in uK arcmin. The bands are top hats.
CHANNELS = [(28, 150, 14), (45, 130, 9), (70, 110, 6), (100, 90, 4), (150, 80, 4), (220, 70, 7), (340, 60, 20)]
BANDWIDTH, KELVIN_PER_GHZ = 0.25, 0.0479924307
METHODS = {
    "NILC": [],
    "cMILC03": ["sync", "dust"],
    "cMILC06": ["sync", "dust", "dust_beta"],
    "cMILC08": ["sync", "dust", "sync_beta", "dust_beta", "dust_temp"],
}
THEORY = np.loadtxt(ROOT / "src/cmilc_hpc/data/cmb_spectra.txt")[: LMAX + 1].T
LENSED_EE, LENSED_BB, TENSOR_BB = THEORY[[1, 2, 6]]


def beam(fwhm_arcmin):
    return hp.gauss_beam(np.radians(fwhm_arcmin / 60), LMAX, pol=True)[:, 2]


def in_bands(sed_rj):
    """Return what each channel measures of a Rayleigh-Jeans spectrum, in CMB units."""
    nu = np.outer(1 + BANDWIDTH * (np.arange(-30, 30) + 0.5) / 60, [freq for freq, _, _ in CHANNELS])
    x = KELVIN_PER_GHZ * nu / 2.7255
    return np.sum(nu**2 * sed_rj(nu), axis=-2) / np.sum(nu**2 * x**2 * np.exp(x) / np.expm1(x) ** 2, axis=0)


def sync(beta=-3.0):
    return in_bands(lambda nu: (nu / 23) ** beta)


def dust(beta=1.5, temp=20.0):
    return in_bands(lambda nu: (nu / 353) ** (beta + 1) / np.expm1(KELVIN_PER_GHZ * nu / temp))


def write_sky(folder, seed):
    """Write the files of a sky whose foregrounds have several spectra. Return its Q and U, and its mask."""
    rng, (x, _, z) = np.random.default_rng(seed), hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))

    def draw(ee, bb):
        ell, m = hp.Alm.getlm(LMAX)
        real, imaginary = rng.normal(size=(2, 3, len(m)))
        return np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * np.sqrt([0 * ee, ee, bb])[:, ell]

    def seen(alm, fwhm_arcmin):
        return hp.alm2map([hp.almxfl(one, beam(fwhm_arcmin)) for one in alm], NSIDE)

    def patchy():
        red = (ELL >= 2) * (ELL + 1.0) ** -2.5
        return hp.map2alm(hp.alm2map(draw(2 * red, red), NSIDE) * (1 + 4 * np.exp(-8 * z**2)), LMAX, iter=0)

    seds = [sync(-3.2), sync(-2.9), 4 * dust(1.4, 23), 4 * dust(1.7, 18)]
    galaxy, cmb = np.tensordot(np.transpose(seds), [patchy() for _ in seds], 1), draw(LENSED_EE, LENSED_BB)
    maps = {"total": [], "foregrounds": [], "noise": []}
    for (freq, fwhm, depth), alm in zip(CHANNELS, galaxy, strict=True):
        noise = rng.normal(size=(3, len(z))) * depth / hp.nside2resol(NSIDE, arcmin=True)
        for name, values in zip(maps, (seen(cmb + alm, fwhm) + noise, seen(alm, fwhm), noise), strict=True):
            maps[name].append(values)
            hp.write_map(folder / f"{name}_{freq:03d}.fits", values, dtype=float, coord="G", column_units="uK_CMB")
    mask = np.sin(np.pi / 2 * np.clip(3 * np.abs(z + 0.2 * x) - 0.6, 0, 1)) ** 2
    hp.write_map(folder / "mask.fits", mask, dtype=float, coord="G")
    rows = [f"{freq},{fwhm},{depth},{BANDWIDTH}" for freq, fwhm, depth in CHANNELS]
    (folder / "instrument.csv").write_text("\n".join(["freq_ghz,fwhm_arcmin,depth_p_uk_arcmin,bandwidth", *rows]))
    return maps, mask


def dense_cleaning(maps):
    """Return the B modes of each method's cleaned foregrounds and noise."""
    moments = {"sync": sync(), "dust": dust(), "sync_beta": sync(-2.999) - sync(-3.001)}
    moments |= {"dust_beta": dust(1.501) - dust(1.499), "dust_temp": dust(temp=20.01) - dust(temp=19.99)}
    ratios = [(ELL >= 2) * beam(FWHM_ARCMIN) / beam(fwhm) for _, fwhm, _ in CHANNELS]
    b_modes = [
        [hp.almxfl(hp.map2alm(iqu, LMAX, iter=3)[2], ratio) for iqu, ratio in zip(channels, ratios, strict=True)]
        for channels in maps.values()
    ]
    count, cleaned = len(CHANNELS), dict.fromkeys(METHODS, 0)
    for triangle in np.eye(len(PEAKS)):
        window = np.sin(np.pi / 2 * np.interp(ELL, PEAKS, triangle))
        total, *others = np.array([[hp.alm2map(hp.almxfl(b, window), NSIDE) for b in one] for one in b_modes])
        variance = 2 * (count - 1) / (ILC_BIAS * np.sum((2 * ELL + 1) * window**2))
        kernel, covariance = np.exp(-ELL * (ELL + 1) * variance / 2), np.empty((total.shape[1], count, count))
        for a, b in zip(*np.triu_indices(count), strict=True):
            product = hp.almxfl(hp.map2alm(total[a] * total[b], LMAX, iter=0), kernel)
            covariance[:, a, b] = covariance[:, b, a] = hp.alm2map(product, NSIDE)
        inverse = np.linalg.inv(covariance)
        for method, nulled in METHODS.items():
            mixing = np.column_stack([np.ones(count), *(moments[name] for name in nulled)])
            weights = (inverse @ mixing @ np.linalg.inv(mixing.T @ inverse @ mixing))[..., 0]
            alm = [hp.map2alm(np.sum(weights.T * one, axis=0), LMAX, iter=3) for one in others]
            cleaned[method] = cleaned[method] + np.array([hp.almxfl(one, window) for one in alm])
    return cleaned


def dense_fits(cleaned, mask):
    """Return r and sigma_r by method and a_lens. The coupling comes from the mask's correlation function."""
    cosines, quadrature = leggauss(2 * LMAX + 2)
    mask_power = hp.anafast(mask, lmax=2 * NSIDE, iter=3)
    correlation = legval(cosines, (2 * np.arange(len(mask_power)) + 1) * mask_power / (4 * np.pi))
    legendre = legvander(cosines, LMAX)
    coupling = (legendre.T * quadrature * correlation) @ legendre * (ELL + 0.5) * beam(FWHM_ARCMIN) ** 2
    bins = np.array([(low <= ELL) & (low + DELTA_ELL > ELL) for low in range(2, LMAX - DELTA_ELL + 2, DELTA_ELL)])
    to_d_ell, centres = np.maximum(ELL * (ELL + 1), 1) / (2 * np.pi), bins @ ELL / DELTA_ELL
    average = bins * to_d_ell / DELTA_ELL
    decoupling = np.linalg.solve(average @ coupling @ (bins / to_d_ell).T, average)[centres <= FIT_LMAX]
    lensing, tensor = decoupling @ coupling @ LENSED_BB, decoupling @ coupling @ TENSOR_BB
    modes = (2 * centres[centres <= FIT_LMAX] + 1) * np.mean(mask**2) ** 2 / np.mean(mask**4) * DELTA_ELL
    fits = {}
    for method, alm in cleaned.items():
        foregrounds, noise = (decoupling @ hp.anafast(mask * hp.alm2map(one, NSIDE), lmax=LMAX) for one in alm)
        for a_lens in (1.0, 0.4, 0.0):
            m = 2 * (a_lens * lensing + foregrounds + noise) ** 2 / modes
            variance = 1 / np.sum(tensor**2 / m)
            fits[method, a_lens] = {"r": variance * np.sum(foregrounds * tensor / m), "sigma_r": np.sqrt(variance)}
    return fits


@pytest.mark.parametrize("seed", [1, 2])
def test_r_agrees_with_a_dense_implementation(seed, tmp_path):
    maps, mask = write_sky(tmp_path, seed)
    expected = dense_fits(dense_cleaning(maps), mask)
    config = {
        "datasets": {"sky": file_dataset(tmp_path)},
        "methods": list(METHODS),
        "lmax": LMAX,
        "fwhm_arcmin": FWHM_ARCMIN,
        "needlets": {"peaks": PEAKS, "ilc_bias": ILC_BIAS},
        "spectra": {"delta_ell": DELTA_ELL, "lmax": FIT_LMAX},
    }
    rows = summary_of(config, tmp_path / "out")
    assert len(rows) == len(expected)
    assert max(row["r"] / row["sigma_r"] for row in rows) > 1, "with no bias, any r would agree"
    shift = largest_shift(rows, [expected[row["method"], row["a_lens"]] for row in rows])
    print(f"shift: {shift:.1e} sigma_r")
    assert shift < 0.005
