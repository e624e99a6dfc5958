"""Masks that are apodised, channels on different footprints, and filtered maps."""

import healpy as hp
import numpy as np
import pytest
from sky_files import (
    FREQS,
    FWHMS,
    LMAX,
    NSIDE,
    config_of,
    latitude,
    pixels_of,
    plain,
    sky,
    write,
    write_dataset,
)
from support import largest_shift, run_steps, small_config, store_of, summary_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.sphere.apodisation import taper


def warnings_in(outdir):
    return "\n".join(read_manifest(outdir / "summary.csv")["warnings"])


@pytest.mark.slow
def test_a_sharp_mask_warns_unless_it_is_apodised_or_only_of_sources(tmp_path):
    dataset, binary = write_dataset(tmp_path), np.abs(latitude()) > 15
    write(cut := tmp_path / "cut.fits", 1.0 * binary, column_units=None)
    write(tmp_path / "tapered.fits", taper(hp.ud_grade(1.0 * binary, 2 * NSIDE) > 0, 10), column_units=None)
    write(sources := tmp_path / "sources.fits", 1.0 * (np.arange(12 * 256**2) % 997 > 0), column_units=None)
    masks = {
        "sharp": str(cut),
        "apodised": {"file": str(cut), "apodise_deg": 10},
        "tapered": str(tmp_path / "tapered.fits"),
        "others": [dataset["mask"], str(cut), str(sources)],
    }
    rows, warned = {}, []
    for name, mask in masks.items():
        rows[name] = summary_of(config_of(dataset | {"mask": mask}), tmp_path / "out")
        warned += [name] * ("has sharp edges" in warnings_in(tmp_path / "out"))
    assert warned == ["sharp"]
    assert largest_shift(rows["apodised"], rows["tapered"]) < 0.01


@pytest.mark.slow
def test_a_satellite_joins_a_ground_patch_in_another_frame(tmp_path):
    """The ground channels hold nothing outside their own footprints, which are not in the majority's frame."""
    height = hp.Rotator(coord=["C", "G"])(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))[2]
    edges = {100: 0.0, 150: 0.1}

    def writer(path, alm, freq):
        if freq not in edges:
            return plain(path, alm, freq)
        maps = pixels_of([hp.Rotator(coord=["G", "C"]).rotate_alm(field) for field in alm])
        write(tmp_path / f"hits_{freq}.fits", 1.0 * (height > edges[freq]), coord="C", column_units=None)
        return write(path, np.where(height > edges[freq], maps, hp.UNSEEN), coord="C")

    footprint = {"file": str(tmp_path / "hits_{freq}.fits"), "channels": [100, 150]}
    rows = summary_of(config_of(write_dataset(tmp_path, writer, footprint=footprint)), tmp_path / "out")
    assert "UNSEEN" not in warnings_in(tmp_path / "out")
    with Record(tmp_path / "out/mine/footprint.h5") as record:
        inside = record["hits"] > 0
    assert np.array_equal(inside, height > 0.1)

    def equatorial(path, alm, freq):
        write(path, pixels_of([hp.Rotator(coord=["G", "C"]).rotate_alm(field) for field in alm]), coord="C")

    alike = write_dataset(tmp_path / "alike", equatorial, footprint=str(tmp_path / "hits_150.fits"))
    print(shift := largest_shift(rows, summary_of(config_of(alike), tmp_path / "alike/out")))
    assert shift < 0.01


def test_each_channels_simulated_noise_follows_its_own_hits(tmp_path):
    config, north = small_config(tmp_path, methods=["NILC"]), latitude() > 0
    write(tmp_path / "hits.fits", np.where(north, 1, 0.1), column_units=None)
    config["datasets"]["small"]["footprint"] = [None, None, str(tmp_path / "hits.fits"), None, None, None]
    run_steps(config, tmp_path / "out")
    for key, expected in (("100", 10), ("150", 1)):
        with Record(tmp_path / f"out/small/0000/simulated/{key}.h5") as record:
            noise = hp.alm2map(record["alm/noise"], NSIDE)
        assert noise[latitude() < -10].var() / noise[latitude() > 10].var() == pytest.approx(expected, rel=0.2)


ELL = np.arange(LMAX + 1)


def filtered_dataset(folder, transfers, column="transfer", **keys):
    """Filter each component of the channels that `transfers` names by frequency."""
    filters = np.array([transfers.get(freq, np.ones(LMAX + 1)) for freq in FREQS])[:, None, hp.Alm.getlm(LMAX)[0]]
    dataset = write_dataset(folder, components={name: alm * filters for name, alm in sky().items()}, **keys)
    for freq, values in transfers.items():
        np.savetxt(folder / f"f{freq}.txt", np.column_stack([ELL, values ** (1 if column == "transfer" else 2)]))
    rows = (f"{freq},{fwhm},{f'f{freq}.txt' * (freq in transfers)}\n" for freq, fwhm in zip(FREQS, FWHMS, strict=True))
    (folder / "instrument.csv").write_text(f"freq_ghz,fwhm_arcmin,{column}\n" + "".join(rows))
    return dataset


@pytest.mark.slow
@pytest.mark.parametrize("column", ["transfer", "power_transfer"])
def test_each_channels_filter_is_divided_out(column, tmp_path):
    transfers = {freq: 1 - 0.8 * np.exp(-ELL / (freq / 8)) for freq in FREQS[1:]}
    rows = summary_of(config_of(filtered_dataset(tmp_path, transfers, column)), tmp_path / "out")
    assert not warnings_in(tmp_path / "out")
    assert largest_shift(rows, summary_of(config_of(write_dataset(tmp_path / "b")), tmp_path / "b/out")) < 1e-3


def test_multipoles_that_a_filter_removes_are_cut_from_all_channels(tmp_path):
    transfers = {freq: np.clip((ELL - 6 - freq / 40) / 20, 0, 1) for freq in FREQS}
    dataset = filtered_dataset(tmp_path, transfers)
    with pytest.raises(CmilcError, match="nearly 0 below l = 8. Set spectra.lmin"):
        store_of(config_of(dataset), tmp_path)
    store = run_steps(config_of(dataset, spectra={"lmin": 18}), tmp_path / "out")
    assert store.plan.datasets["mine"].analysis.needlets.lmin == 16
    assert not warnings_in(tmp_path / "out")
    cleaned = hp.map2alm(hp.read_map(tmp_path / "out/mine/0000/maps/cMILC06.fits"), LMAX)
    assert np.abs(cleaned[hp.Alm.getlm(LMAX)[0] < 16]).max() < 1e-4 * np.abs(cleaned).max()
    cmb = (sky()["total"] - sky()["foregrounds"] - sky()["noise"])[2, 2]  # Its beam is nearly the output's.
    with Record(tmp_path / "out/mine/0000/spectra/cMILC06.h5") as record:
        alm = record.group("cMILC06/alm")
    kept = hp.Alm.getlm(LMAX)[0] >= 16
    assert np.abs(alm["total"] - alm["foregrounds"] - alm["noise"] - cmb)[kept].std() < 0.03 * cmb[kept].std()


def test_a_channel_that_is_filtered_further_is_left_out_of_those_scales(tmp_path):
    dataset = filtered_dataset(tmp_path, {150: np.clip((ELL - 10) / 10, 0, 1)})
    store = run_steps(config_of(dataset, needlets={"peaks": [0, 15, 40]}, methods=["NILC"]), tmp_path / "out")
    assert ["150" in keys for keys in store.plan.datasets["mine"].scale_channels] == [False, False, True]
    assert warnings_in(tmp_path / "out").count("\n") == 0
    assert "channel 150 is left out of the scales at l = 0, 15" in store.plan.notes[0]
