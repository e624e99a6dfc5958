"""The moments are the derivatives of the spectra, in CMB units."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.constants import Rydberg, c, h, k
from scipy.integrate import trapezoid

from cmilc_hpc.sky.bands import cmb_rj, delta_band, tabulated_band, top_hat_band
from cmilc_hpc.sky.moments import Pivots, TabulatedSed, mixing_matrix, moment_rj

FREQS = np.array([21.0, 40, 100, 217, 402, 799])
BANDS = [delta_band(freq) for freq in FREQS]


def planck(temp_k):
    return FREQS**3 / np.expm1(h * FREQS * 1e9 / (k * temp_k))


def derivative(function, step):
    return lambda x: (function(x + step) - function(x - step)) / (2 * step)


TO_CMB = 1 / derivative(planck, 1e-5)(2.7255)


def assert_proportional(columns, expected):
    """Every column must have the expected shape, and all the same normalisation."""
    expected = np.transpose(expected) * columns[0, 0] / expected[0][0]
    scale = np.abs(expected[:, :1])
    assert_allclose(columns / scale, expected / scale, rtol=1e-4, atol=1e-6)


@given(beta=st.floats(1, 2.2), temp=st.floats(10, 35))
def test_dust_moments_equal_finite_differences(beta, temp):
    def dust(beta, temp):
        return (FREQS / 353) ** beta * planck(temp) * TO_CMB

    by_beta, by_temp = derivative(lambda b: dust(b, temp), 1e-3), derivative(lambda t: dust(beta, t), 1e-2)
    expected = {
        "dust": dust(beta, temp),
        "dust_beta": by_beta(beta),
        "dust_temp": by_temp(temp),
        "dust_beta2": derivative(by_beta, 1e-3)(beta),
        "dust_temp2": derivative(by_temp, 1e-2)(temp),
        "dust_beta_temp": derivative(lambda b: derivative(lambda t: dust(b, t), 1e-2)(temp), 1e-3)(beta),
    }
    mixing = mixing_matrix(BANDS, list(expected), Pivots(beta_dust=beta, temp_dust_k=temp))
    assert_allclose(mixing[:, 0], 1)
    assert_proportional(mixing[:, 1:], list(expected.values()))


@given(beta=st.floats(-3.6, -2.2))
def test_synchrotron_moments_equal_finite_differences(beta):
    def sync(beta):
        return (FREQS / 23) ** (beta + 2) * TO_CMB

    first = derivative(sync, 1e-3)
    mixing = mixing_matrix(BANDS, ["sync", "sync_beta", "sync_beta2"], Pivots(beta_sync=beta))
    assert_proportional(mixing[:, 1:], [sync(beta), first(beta), derivative(first, 1e-3)(beta)])


def test_thermal_sz_has_its_known_limit_and_null():
    assert_allclose(mixing_matrix([delta_band(1), delta_band(217.5)], ["tsz"], Pivots())[:, 1], [-2, 0], atol=2e-3)


def test_a_table_of_a_power_law_equals_the_power_law():
    table = TabulatedSed("own", (2.3, 230.0, 2300.0), (1e3, 1e-3, 1e-6))
    assert_allclose(*mixing_matrix(BANDS, [table, "sync"], Pivots()).T[1:])


def free_free_rj(freq_ghz):
    return moment_rj("free_free", Pivots(), np.asarray(freq_ghz))


def test_free_free_follows_the_published_gaunt_factors():
    """Twelve values from the thermally averaged table of van Hoof et al. (2014, MNRAS 444, 420), rounded.

    They are at log(hν / kT) = −4.4 to −2.4, which is 6 to 580 GHz at 7000 K, and log(Ry / kT) = 1.2 and 1.4.
    """
    table = [[4.8083, 4.6852], [4.3143, 4.1931], [3.8295, 3.7114], [3.3596, 3.2462], [2.9121, 2.8056], [2.4970, 2.4001]]
    freq_ghz = 10 ** np.linspace(-4.4, -2.4, 6) * k * 7000 / h / 1e9
    gaunt = [np.interp(np.log10(Rydberg * h * c / (k * 7000)), [1.2, 1.4], row) for row in table]
    assert_allclose(free_free_rj(freq_ghz) * freq_ghz**2, gaunt, rtol=5e-3)


def test_free_free_has_the_index_of_pysms_model():
    """PySM's documentation gives its model `f1` the constant index −2.14."""
    low, high = free_free_rj([30.0, 70.0])
    assert_allclose(np.log(high / low) / np.log(70 / 30), -2.14, atol=0.01)


@given(line_ghz=st.floats(86, 114), width_ghz=st.floats(1e-4, 0.2), sloped=st.booleans())
def test_a_narrow_line_is_seen_wherever_it_lies_in_a_band(line_ghz, width_ghz, sloped):
    def transmission(freq_ghz):
        return freq_ghz - 70 if sloped else np.ones_like(freq_ghz)

    rows, dense = np.linspace(85, 115, 7), np.linspace(85, 115, 3001)
    band = tabulated_band(rows, transmission(rows)) if sloped else top_hat_band(100, 0.3)
    corners = (10, line_ghz - width_ghz, line_ghz, line_ghz + width_ghz, 1000)
    line = TabulatedSed("line", corners, (0, 0, 1 / width_ghz, 0, 0))
    of_cmb = trapezoid(transmission(dense) * dense**2 * cmb_rj(dense), dense)
    assert_allclose(
        mixing_matrix([band], [line], Pivots())[0, 1], transmission(line_ghz) * line_ghz**2 / of_cmb, rtol=1e-4
    )


def test_a_smooth_table_is_integrated_like_the_built_in_moments():
    freq_ghz = np.geomspace(10, 1000, 3000)
    table = TabulatedSed("own", tuple(freq_ghz), tuple(moment_rj("dust_beta", Pivots(), freq_ghz)))
    bands = [top_hat_band(353, 0.3), tabulated_band(np.array([80, 100, 125]), np.array([0.5, 1, 0.2]))]
    _, built_in, tabulated = mixing_matrix(bands, ["dust_beta", table], Pivots()).T
    assert_allclose(tabulated, built_in, rtol=1e-4)
