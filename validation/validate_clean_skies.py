"""Check clean skies with splits, a third of them on the Simons Observatory's hit map, and count the false alarms.

Usage: python validation/validate_clean_skies.py HIT_MAP [SKIES [FIRST_SEED]]

HIT_MAP is nhits_SAT_r7.FITS. Each seed draws a survey too: its channels, its splits and their depths, and its files.
"""

import re
import sys
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial

import healpy as hp
import numpy as np
from in_memory import dataset_of

from cmilc_hpc import CmilcError
from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.pipeline.inputs import ChannelInputs, ScreenedMaps, prepare_channels, screen
from cmilc_hpc.pipeline.temperature import Temperatures
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.simulation import Sky, cmb_alm, gaussian_alm, noise_amplitude, noise_spectrum
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.spectra.footprints import hit_map
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix


@dataclass(frozen=True)
class Survey:
    """What is observed, and how it is given.

    The splits have `equal` depths, or `unequal` ones that `split_weights` states, or `uneven` ones, which vary over the
    sky and are not stated. Any `total` is their mean weighted by hits. A survey that is `on_hits` gives those as its
    footprint, or only their `binary` outline. With `parts`, the foregrounds and the noise are given too.
    """

    seed: int
    instrument: str = "so_sat"
    model: str = "synthetic"
    nside: int = 64
    leave_out: tuple[str, ...] = ()
    splits: int = 4
    depths: str = "equal"
    total: bool = False
    parts: bool = False
    red_noise: bool = False
    on_hits: bool = False
    binary: bool = False

    @classmethod
    def draw(cls, seed: int) -> "Survey":
        """Return a survey at random. Every third is on the hit map."""
        rng, on_hits = np.random.default_rng(seed), seed % 3 == 0
        instrument = "so_sat" if on_hits else str(rng.choice(["so_sat", "litebird", "pico", "planck"]))
        names = [channel.name for channel in read_instrument(instrument)]
        return cls(
            seed,
            instrument,
            model=str(rng.choice(["synthetic", "line_of_sight", "pysm"])),
            nside=128 if on_hits and rng.random() < 0.2 else 64,
            leave_out=tuple(rng.choice(names, rng.integers(3), replace=False).tolist()),
            splits=int(rng.choice([2, 3, 4, 4])) if instrument == "so_sat" else 2,
            depths=str(rng.choice(["equal", "equal", "unequal", "uneven"])),
            total=rng.random() < 0.5,
            parts=rng.random() < 0.25,
            red_noise=rng.random() < 0.5,
            on_hits=on_hits,
            binary=on_hits and rng.random() < 0.25,
        )

    def shares(self) -> Array:
        """Return each split's share of the hits, (split, 1, pixel or 1)."""
        if self.depths == "uneven":
            pixels, rng = Healpix(self.nside), np.random.default_rng([self.seed, 1])
            hits = 1 + 0.7 * np.tanh(
                3 * rng.normal(size=(self.splits, 3)) @ pixels.directions(np.arange(pixels.size)).T
            )
        else:
            hits = 1 + np.arange(self.splits)[:, None] * (self.depths == "unequal")
        return (hits / hits.sum(axis=0))[:, None]


@cache
def _galaxy(instrument: str, model: str, nside: int, frame: str, seed: int, field: str = "B") -> dict[str, Array]:
    """Return each channel's foregrounds, as T or as E and B, with no beam."""
    sky = {"model": model, "nside": nside} | ({} if model == "pysm" else {"galaxy_seed": seed})
    dataset = dataset_of({"instrument": instrument, "sky": sky, "frame": frame}, methods=["NILC"], field=field)
    assert dataset.galaxy is not None
    return dict(zip(dataset.channels, dataset.galaxy.harmonics(dataset.analysis, dataset.bands, ()), strict=True))


@cache
def read_hits(path: str, nside: int) -> Array:
    """Return a hit map as a footprint."""
    values = hp.read_map(path, dtype=np.float32)
    return hit_map(values, Origin(path, Healpix.of(values)), None, nside)


def _noise(survey: Survey, channel: Channel, lmax: int, rng: np.random.Generator) -> Array:
    """Return a map of Q and U at the channel's depth: white in each pixel, plus any 1/f noise."""
    pixels, white = Healpix(survey.nside), noise_spectrum(replace(channel, knee_ell=0), "B", lmax)
    noise = np.sqrt(white[-1]) / pixels.resolution * rng.standard_normal((2, pixels.size), np.float32)
    if survey.red_noise and channel.knee_ell:
        red = noise_spectrum(channel, "B", lmax) - white
        noise += pixels.synthesise(np.array([gaussian_alm(red, int(rng.integers(2**31)), row) for row in "EB"]))
    return noise


def observe(survey: Survey, hits: Array | None) -> tuple[Dataset, dict[str, dict[str, Array]]]:
    """Return the dataset, and each channel's maps of Q and U by component."""
    shares, frame = survey.shares(), "C" if survey.on_hits else "G"
    given = {"instrument": survey.instrument, "frame": frame, "leave_out": list(survey.leave_out)}
    given |= {"sky": {"nside": survey.nside, "splits": survey.splits}}
    given |= {"split_weights": shares.ravel().tolist()} if survey.depths == "unequal" else {}
    dataset = dataset_of(given, methods=["NILC"])
    components = ("total", *["foregrounds", "noise"] * survey.parts, *["split_mean"] * survey.total)
    dataset = replace(dataset, components=(*components, *dataset.differences))
    pixels, lmax, rng = dataset.pixels, dataset.analysis.lmax, np.random.default_rng([survey.seed, 2])
    cmb = np.array([cmb_alm(Sky(0.01 * (survey.seed % 2), survey.seed), 0, row, lmax) for row in "EB"])
    galaxy = _galaxy(survey.instrument, survey.model, survey.nside, frame, survey.seed % 2 * (survey.model != "pysm"))
    amplitudes = (1 if hits is None else noise_amplitude(hits)) / np.sqrt(shares)
    total_weights = shares if survey.total else np.reshape(dataset.split_weights, (-1, 1, 1))
    maps = {}
    for key, channel in dataset.channels.items():
        beam = channel.beam(lmax, "B")
        sky = pixels.synthesise(sht.filtered(cmb + galaxy[key], beam))
        noises = amplitudes * [_noise(survey, channel, lmax, rng) for _ in shares]
        total_noise = np.sum(total_weights * noises, axis=0)
        maps[key] = dict(zip(SPLITS, sky + noises, strict=False)) | (
            {"total": sky + total_noise} if survey.total else {}
        )
        if survey.parts:
            maps[key] |= {"foregrounds": pixels.synthesise(sht.filtered(galaxy[key], beam)), "noise": total_noise}
    return dataset, maps


def temperature(survey: Survey, dataset: Dataset, key: str) -> tuple[Origin, Array]:
    """Return a channel's I, with no noise."""
    frame, lmax, seed = str(dataset.analysis.frame), dataset.analysis.lmax, survey.seed % 2 * (survey.model != "pysm")
    alm = cmb_alm(Sky(0.01 * (survey.seed % 2), survey.seed), 0, "T", lmax)
    alm = alm + _galaxy(survey.instrument, survey.model, survey.nside, frame, seed, "T")[key]
    values = dataset.pixels.synthesise(sht.filtered(alm, dataset.channels[key].beam(lmax, "T")))
    return Origin(key, dataset.pixels, key, frame), values


def check(
    dataset: Dataset,
    maps: dict[str, dict[str, Array]],
    footprint: Array | None,
    temperatures: Temperatures = lambda key: None,
) -> ScreenedMaps:
    """Run the checks as the workflow does on files of float32. A stop is a CmilcError."""
    inputs = {}
    for key, own in maps.items():
        origins = {name: Origin(f"{name}_{key}", dataset.pixels, key, dataset.analysis.frame) for name in own}
        inputs[key] = ChannelInputs(
            with_sums(origins, dataset.split_weights), lambda name, own=own: own[name].astype(np.float32)
        )
    samples = prepare_channels(dataset, inputs, footprint)[1]
    return screen(dataset, [channel.origins for channel in inputs.values()], samples, footprint, temperatures)


def alarms(survey: Survey, hits_path: str) -> dict[str, str]:
    """Return the text of each stop or warning, by its label. One that has none goes by its first words."""
    hits = read_hits(hits_path, survey.nside) if survey.on_hits else None
    try:
        (dataset, maps), footprint = observe(survey, hits), np.sign(hits) if survey.binary else hits
        screened = check(dataset, maps, footprint, partial(temperature, survey, dataset))
    except CmilcError as error:
        return {"stop": str(error)}
    labels = {fault.text: fault.label for fault in screened.inspection.faults}
    return {labels.get(text) or re.sub(r"\S*\d\S*", "…", text)[:60]: text for text in screened.warnings}


def main(hits_path: str, count: int = 300, first_seed: int = 0) -> None:
    """Print each alarm, and then their counts."""
    skies, counts = Counter[bool](), {True: Counter[str](), False: Counter[str]()}
    for survey in map(Survey.draw, range(first_seed, first_seed + count)):
        skies[survey.on_hits] += 1
        for label, text in alarms(survey, hits_path).items():
            counts[survey.on_hits][label] += 1
            print(f"{survey}\n  {label}: {text}", flush=True)
    for on_hits, name in ((True, "on the hit map"), (False, "of the whole sphere")):
        stops = counts[on_hits].pop("stop", 0)
        print(f"Of {skies[on_hits]} skies {name}, {stops} stopped. Warnings: {dict(counts[on_hits]) or 'none'}.")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], *map(int, sys.argv[2:]))
