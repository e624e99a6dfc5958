"""Any number of splits, of any depths, with or without their total."""

import itertools
import json

import numpy as np
import pytest
from healpix_files import save, table
from sky_files import DEPTHS, FREQS, NSIDE, config_of, galactic_mask, gaussian, pixels_of, sky, write, write_dataset
from support import largest_shift, store_of, summary_of
from validate_splits import CASES, R, Survey

from cmilc_hpc import separate
from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import Record
from cmilc_hpc.sky.splits import split_basis
from cmilc_hpc.workflow.check_maps import check_maps


@pytest.mark.slow
def test_the_pulls_hold_and_the_error_does_not_grow():
    """The small version of the script."""
    sigmas, pulls = {}, []
    for name in ("2 equal", "8 equal", "30% and 70%"):
        survey = Survey(*CASES[name], nside=32)
        r, sigma = np.array([survey.fit(number)["data"] for number in range(2 if name == "2 equal" else 12)]).T
        sigmas[name], pulls = sigma[:2].mean(), [*pulls, *(r - R) / sigma]
    assert abs(np.mean(pulls)) < 0.7 and 0.55 < np.std(pulls) < 1.45
    assert sigmas["8 equal"] < sigmas["2 equal"]
    assert sigmas["30% and 70%"] == pytest.approx(sigmas["2 equal"], rel=0.1)


def split_sky(depths):
    """Return the components of splits with these shares of the depth, whose weighted mean is the usual total."""
    rng, total = np.random.default_rng(1), sky()["total"]
    noises = [[gaussian(rng, np.radians(depth / 60) ** 2) for depth in DEPTHS] for _ in depths[1:]]
    splits = np.tensordot(np.linalg.inv(split_basis(depths)), [total, *noises], 1)
    return {"total": total} | {f"split{number}": one for number, one in enumerate(splits)}


def dataset_of(folder, components, *, total=True, **keys):
    dataset = write_dataset(folder, components=components, **keys)
    splits = [pattern for name, pattern in dataset["maps"].items() if name != "total"]
    return dataset | {"maps": {"splits": splits, "total": dataset["maps"]["total"] if total else None}}


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    folder = tmp_path_factory.mktemp("halves")
    return summary_of(config_of(dataset_of(folder, split_sky([0.5, 0.5]))), folder / "out")


def test_unequal_splits_with_no_total_give_the_r_of_equal_halves(halves, tmp_path):
    dataset = dataset_of(tmp_path, split_sky([0.3, 0.7]), total=False, split_weights=[3, 7])
    assert largest_shift(summary_of(config_of(dataset), tmp_path / "out"), halves) < 1e-3
    assert "split" not in (tmp_path / "out/summary.json").read_text().partition('"warnings"')[2].partition("]")[0]


def test_splits_may_be_columns_of_one_file(halves, tmp_path):
    dataset, components = dataset_of(tmp_path, {"total": sky()["total"]}), split_sky([0.5, 0.5])
    for row, freq in enumerate(FREQS):
        maps = {
            f"{s}{n}": one
            for n in (0, 1)
            for s, one in zip("IQU", pixels_of(components[f"split{n}"][row]), strict=True)
        }
        save(tmp_path / f"both_{freq}.fits", table(maps, NSIDE=NSIDE, COORDSYS="G"))
    splits = [{"file": str(tmp_path / "both_{freq}.fits"), "columns": [f"Q{n}", f"U{n}"]} for n in (0, 1)]
    assert largest_shift(summary_of(config_of(dataset | {"maps": {"splits": splits}}), tmp_path / "out"), halves) < 1e-3


def test_four_splits_use_all_three_differences(halves, tmp_path):
    rows = summary_of(config_of(dataset_of(tmp_path, split_sky([0.25] * 4))), tmp_path / "out")
    with Record(tmp_path / "out/mine/0000/spectra/NILC.h5") as record:
        arrays = record.group("NILC")
    powers = [arrays[f"bandpowers/split_difference{end}"] for end in ("", "_2", "_3")]
    assert arrays["splits/full/difference"] == pytest.approx(np.mean(powers, axis=0))
    assert largest_shift(rows, halves) < 2


def mixed_splits(folder):
    """Return four splits, of which the two lowest channels have only the first and the third, as halves."""
    quarters, halves = split_sky([0.25] * 4), split_sky([0.5, 0.5])
    quarters["split0"][:2], quarters["split2"][:2] = halves["split0"][:2], halves["split1"][:2]
    dataset = dataset_of(folder, quarters, total=False)
    _, second, _, fourth = splits = dataset["maps"]["splits"]
    splits[1] = {"file": second, "channels": list(FREQS[2:])}
    splits[3] = [None, None, *(fourth.format(freq=freq) for freq in FREQS[2:])]
    return dataset, quarters


@pytest.mark.slow
def test_channels_may_have_different_numbers_of_splits(halves, tmp_path):
    dataset, components = mixed_splits(tmp_path)
    rows = summary_of(config_of(dataset), tmp_path / "out")
    assert largest_shift(rows, halves) < 2 and not any("inputs" in row["note"] for row in rows)
    with Record(tmp_path / "out/mine/0000/spectra/NILC.h5") as record:
        assert 1 < record.group("NILC")["splits/differences"][0] < 3
    splits = [[pixels_of(alm) for alm in components[f"split{number}"]] for number in range(4)]
    splits[1][:2] = splits[3][:2] = None, None
    settings = {key: value for key, value in config_of(dataset).items() if key != "datasets"}
    with pytest.warns(UserWarning, match="of the 4 splits, channel 30 has 2, 60 has 2"):
        in_memory = separate(None, dataset["instrument"], splits=splits, mask=galactic_mask(), **settings).table(
            "summary"
        )
    assert list(in_memory["r"]) == pytest.approx([row["r"] for row in rows], abs=1e-6)
    splits[2][0] = None
    with pytest.raises(CmilcError, match="channels 30, or only one"):
        separate(None, dataset["instrument"], splits=splits)


@pytest.mark.slow
def test_so_may_those_of_a_suite(tmp_path):
    dataset, _ = mixed_splits(tmp_path)
    single = summary_of(config_of(dataset), tmp_path / "single")
    for path, number in itertools.product(list(tmp_path.glob("split*.fits")), range(2)):
        path.with_suffix(f".{number}.fits").hardlink_to(path)
    splits = json.loads(json.dumps(dataset["maps"]["splits"]).replace(".fits", ".{realisation}.fits"))
    rows = summary_of(config_of(dataset | {"maps": {"splits": splits}, "realisations": 2}), tmp_path / "suite")
    assert largest_shift(rows[len(single) :], single) < 1e-2


def findings(dataset, tmp_path):
    try:
        lines = check_maps(store_of(config_of(dataset), tmp_path / "out").plan.fields["mine"])
        return "\n".join(line for line in lines if line.startswith("warning"))
    except CmilcError as error:
        return f"stop: {error}"


def turned(alm, degrees):
    cos, sin = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]) @ alm


@pytest.mark.slow
def test_splits_that_disagree_with_the_config_or_the_total_are_named(tmp_path):
    unequal, equal = split_sky([0.3, 0.7]), split_sky([0.5, 0.5])
    assert "`split_weights: [0.3, 0.7]`" in findings(dataset_of(tmp_path, unequal), tmp_path)
    assert not findings(dataset_of(tmp_path, unequal, total=False), tmp_path)
    found = findings(dataset_of(tmp_path, unequal, total=False, split_weights=[0.7, 0.3]), tmp_path)
    assert found.startswith("stop: `split_weights` are not")
    assert float(found.partition("suggests [")[2].split(",")[0]) == pytest.approx(0.3, abs=0.05)
    found = findings(
        dataset_of(tmp_path, equal | {name: turned(equal[name], 2) for name in ("split0", "split1")}), tmp_path
    )
    assert found.startswith("stop:") and "is turned by 2° from the total" in found
    assert "the splits 1, 2, 3 do not have independent noise" in findings(
        dataset_of(tmp_path, equal | {"full": equal["total"]}, total=False), tmp_path
    )
    assert not findings(dataset_of(tmp_path, split_sky([0.1, 0.1, 0.3, 0.5]), total=False), tmp_path)
    for total in (True, False):
        dataset = dataset_of(tmp_path, equal, total=total)
        write(tmp_path / "split1_150.fits", pixels_of(equal["split1"][3]) * [[1], [1], [-1]])
        assert "split1_150.fits (channel 150, split_2) has the opposite sign of U" in findings(dataset, tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split_weights": [1, 2, 3]}, "3 values for 2 splits"),
        ({"split_weights": [1, 0]}, "split_weights: .* greater than 0"),
        ({"maps": {"noise": "a_{freq}.fits"}}, "`total` is required, unless there are `splits`"),
        ({"maps": {"splits": ["a_{freq}.fits"] * 17}}, "the limit of 16"),
    ],
)
def test_a_wrong_count_is_refused(changes, message, tmp_path):
    dataset = {"instrument": "pico", "maps": {"splits": ["a_{freq}.fits", "b_{freq}.fits"]}} | changes
    with pytest.raises(CmilcError, match=message):
        store_of(config_of(dataset), tmp_path)
