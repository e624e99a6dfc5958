"""Components that do not add up, and foreground files that cannot make a sky."""

import shutil

import healpy as hp
import numpy as np
import pytest
from support import file_dataset, run_steps, store_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.results.jobs import Job

SETTINGS = {"methods": ["NILC"], "needlets": {"peaks": [0, 20]}}


@pytest.fixture
def maps(make_maps, tmp_path):
    return shutil.copytree(make_maps("litebird", "--nside", "16", "--splits"), tmp_path / "maps")


def rewrite(paths, change):
    for path in paths:
        values = change(hp.read_map(path, field=None))
        hp.write_map(path, values, dtype=np.float32, coord="G", column_units="uK_CMB", overwrite=True)


def warnings_of(maps, **dataset):
    dataset = dataset or file_dataset(maps, ("total", "foregrounds", "noise", "splits"))
    run_steps({"datasets": {"mine": dataset}, **SETTINGS}, maps / "out")
    return read_manifest(maps / "out/summary.csv")["warnings"]


def test_sound_components_raise_no_warning(maps):
    assert warnings_of(maps) == []


def test_splits_of_another_calibration_stop_the_run(maps):
    rewrite(maps.glob("half?_100.fits"), lambda values: 1.02 * values)
    with pytest.raises(CmilcError, match=r"half1_100.fits.*average to 1.02 times the total"):
        warnings_of(maps)


@pytest.mark.slow
def test_a_total_with_other_noise_than_its_splits_gets_a_warning(maps):
    noise = 0.05 * np.random.default_rng(0).standard_normal((3, 12 * 16**2))
    rewrite([maps / "total_119.fits"], lambda values: values + noise)
    assert "total_119.fits (channel 119, total) is not the mean of its splits" in warnings_of(maps)[0]


@pytest.mark.slow
def test_foregrounds_that_are_not_in_the_total_get_a_warning(maps):
    rewrite(maps.glob("foregrounds_*"), lambda values: 0.9 * values)
    assert "is not the foregrounds in the total" in warnings_of(maps)[0]


def test_a_sky_from_files_must_be_fine_enough_and_in_its_unit(maps):
    sky = {"model": "maps", "foregrounds": str(maps / "foregrounds_{freq:03.0f}.fits")}
    with pytest.raises(CmilcError, match="holds nothing above l = 47"):
        warnings_of(maps, instrument="litebird", sky=sky | {"nside": 64})
    rewrite(maps.glob("foregrounds_*"), lambda values: 1e-6 * values)
    with pytest.raises(CmilcError, match="unlikely level"):
        warnings_of(maps, instrument="litebird", sky=sky | {"nside": 16})


def test_reading_other_tables_of_coefficients_makes_the_results_stale(tmp_path):
    (tmp_path / "two.csv").write_text("freq_ghz,fwhm_arcmin\n40,30\n140,30\n")
    for freq in (40, 140):
        hp.write_alm(tmp_path / f"{freq}.fits", [np.full(hp.Alm.getsize(32), 1j * n) for n in (1, 2)])
    dataset = {
        "instrument": str(tmp_path / "two.csv"),
        "maps": {"total": str(tmp_path / "{freq}.fits")},
        "unit": "uK_CMB",
    }
    stores = [
        store_of({"datasets": {"a": dataset | {"columns": list(order)}}, **SETTINGS}, tmp_path)
        for order in ("EB", "BE")
    ]
    assert stores[0].stamp(Job("summary")) != stores[1].stamp(Job("summary"))
