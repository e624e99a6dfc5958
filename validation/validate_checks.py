"""Run the checks of the sky on clean simulated maps, and on maps with a known mistake.

Usage: python validation/validate_checks.py [SKIES]

The clean skies are every built-in instrument, and `so_sat` on a patch too, under each model of the foregrounds, at
nside 32 to 128, with r = 0, 0.01 and 0.1, in B and T. Then 28 mistakes are made in the polarisation of each of five
PICO skies at nside 64. It takes about 15 minutes on one core.

These are the least errors in one channel that raise a warning half of the time, at nside 128. An angle that all
channels share is seen once it is about as large as the best channel's figure. In T, a gain error of 0.3% in one channel
is seen, and one of 0.1% is not.

| Instrument | Gain, best channel | Gain, median channel | Angle, best channel | Angle, median channel |
|---|---|---|---|---|
| `litebird` | 0.6% | 1.4% | 0.27° | 0.44° |
| `litebird_ptep` | 0.8% | 1.7% | 0.30° | 0.53° |
| `pico` | 0.24% | 0.6% | 0.18° | 0.24° |
| `so_lat`, whole sky | 3.4% | 9% | 1.2° | 2.7° |
| `so_sat`, whole sky | 0.7% | 2.6% | 0.31° | 0.78° |
| `so_sat`, a tenth of it | 1.1% | 3.8% | 0.45° | 1.2° |
"""

import itertools
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Container
from dataclasses import dataclass, replace
from functools import cache

import healpy as hp
import numpy as np

from cmilc_hpc import CmilcError
from cmilc_hpc.checks.sky import Inspection
from cmilc_hpc.common import Array
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.instrument import BUILT_IN
from cmilc_hpc.pipeline.inputs import ChannelInputs, prepare_channel, screen
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.simulation import Sky, cmb_alm, gaussian_alm, noise_amplitude, noise_spectrum
from cmilc_hpc.sphere import observation, sht
from cmilc_hpc.sphere.healpix import Healpix

SEEDS = range(2000, 2005)


@cache
def _galaxy(instrument: str, model: str, nside: int, field: str, seed: int) -> tuple[Dataset, Array]:
    sky = {"model": model, "nside": nside} | ({} if model == "pysm" else {"galaxy_seed": seed})
    config = {"datasets": {"sky": {"instrument": instrument, "sky": sky}}, "methods": ["NILC"], "field": field}
    dataset = make_plan(validate(config, "config")).datasets["sky"]
    assert dataset.galaxy is not None
    return dataset, np.array(list(dataset.galaxy.harmonics(dataset.analysis, dataset.bands, ())), complex)


@dataclass(frozen=True)
class Maps:
    """A dataset of maps in memory. `parts` has the cmb, foregrounds and noise, as (channel, Stokes, pixel)."""

    dataset: Dataset
    parts: dict[str, Array]
    hits: Array | None

    @classmethod
    def of(
        cls,
        instrument: str,
        seed: int,
        *,
        model: str = "synthetic",
        nside: int = 64,
        r: float = 0,
        field: str = "B",
        patch: bool = False,
        fwhm_arcmin: float | None = None,
    ) -> "Maps":
        """Simulate them. A `patch` is a tenth of the sky, shallower at its edge. `fwhm_arcmin` is for all."""
        dataset, foregrounds = _galaxy(instrument, model, nside, field, 0 if model == "pysm" else seed % 5)
        if fwhm_arcmin:
            channels = {key: replace(one, fwhm_arcmin=fwhm_arcmin) for key, one in dataset.channels.items()}
            dataset = replace(dataset, channels=channels)
        pixels, lmax, rows = dataset.pixels, dataset.analysis.lmax, observation.rows_of(field)
        cmb = np.array([cmb_alm(Sky(r, seed), 0, row, lmax) for row in rows])
        hits = np.clip(pixels.directions(np.arange(pixels.size)) @ [0.3, -0.3, -0.905] - 0.8, 0, 0.1) if patch else None
        parts: dict[str, list[Array]] = {"cmb": [], "foregrounds": [], "noise": []}
        for channel, galaxy in zip(dataset.channels.values(), foregrounds, strict=True):
            noise = [gaussian_alm(noise_spectrum(channel, row, lmax), seed, channel.name, row) for row in rows]
            parts["noise"].append(pixels.synthesise(np.array(noise)) * (1 if hits is None else noise_amplitude(hits)))
            for name, alm in (("cmb", cmb), ("foregrounds", galaxy)):
                parts[name].append(pixels.synthesise(sht.filtered(alm, channel.beam(lmax, field))))
        return cls(dataset, {name: np.array(one) for name, one in parts.items()}, hits)

    def of_channels(self, names: Collection[str]) -> "Maps":
        """Return some of the channels."""
        kept = [key in names for key in self.dataset.channels]
        dataset = replace(self.dataset, channels={key: self.dataset.channels[key] for key in names})
        return Maps(dataset, {name: values[kept] for name, values in self.parts.items()}, self.hits)

    @property
    def components(self) -> dict[str, Array]:
        """Return the inputs of a dataset."""
        return {
            "total": sum(self.parts.values()),
            "foregrounds": self.parts["foregrounds"],
            "noise": self.parts["noise"],
        }

    def checked(self, components: dict[str, Array] | None = None) -> tuple[list[str], Inspection]:
        """Return the messages about these or other `components`, each marked as stop or warning, and the numbers."""
        components = components or self.components
        pixels = Healpix.of(components["total"])
        setup = replace(self.dataset, components=tuple(components), check_levels=False)
        if pixels != setup.pixels:
            setup = _for_pixels(setup, pixels)
        origins = [{name: Origin(f"{name}_{key}", pixels, key, "G") for name in components} for key in setup.channels]
        try:
            samples = [
                prepare_channel(
                    setup,
                    key,
                    ChannelInputs(mine, lambda name, n=n: components[name][n].astype(np.float32).astype(float)),
                    self.hits,
                )[1]
                for n, (key, mine) in enumerate(zip(setup.channels, origins, strict=True))
            ]
            survey = screen(setup, origins, samples, self.hits)
        except CmilcError as error:
            return [f"stop: {error}"], Inspection()
        gross = {one.text for one in survey.inspection.faults if one.gross}
        return [f"{'stop' if text in gross else 'warning'}: {text}" for text in survey.warnings], survey.inspection


def _for_pixels(setup: Dataset, pixels: Healpix) -> Dataset:
    """Return the set-up for coarser maps."""
    lmax = 2 * pixels.nside
    needlets = replace(setup.analysis.needlets, peaks=(0,), lmax=lmax)
    return replace(setup, pixels=pixels, analysis=replace(setup.analysis, needlets=needlets))


Mistake = Callable[[Maps], dict[str, Array]]


def each_map(
    change: Callable[[Array, float], Array], *, only: Container[float] | None = None, total: bool = False
) -> Mistake:
    """Return the mistake of changing each map, given its frequency: of `only` some frequencies, or of the `total`."""

    def mistake(maps: Maps) -> dict[str, Array]:
        freqs = [channel.freq_ghz for channel in maps.dataset.channels.values()]
        chosen = [n for n, freq in enumerate(freqs) if only is None or freq in only]
        return {
            name: np.array([change(one.copy(), freqs[n]) if n in chosen else one for n, one in enumerate(values)])
            for name, values in maps.components.items()
            if name == "total" or not total
        }

    return mistake


def turned(degrees: float) -> Callable[[Array, float], Array]:
    """Return the change of a wrong polarisation angle."""
    cos, sin = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    return lambda stokes, _: np.array([[cos, -sin], [sin, cos]]) @ stokes


def filtered(window: Callable[[Array], Array]) -> Callable[[Array, float], Array]:
    """Return the change of multiplying by a function of l."""

    def change(stokes: Array, _: float) -> Array:
        pixels = Healpix.of(stokes)
        alm = pixels.analyse(stokes, 2 * pixels.nside, iterations=3)
        return pixels.synthesise(sht.filtered(alm, window(np.arange(2 * pixels.nside + 1))))

    return change


def _placeholders(stokes: Array, _: float) -> Array:
    stokes[:, np.random.default_rng(1).choice(stokes.shape[1], 5, replace=False)] = -999
    return stokes


def _rotated(stokes: Array, _: float) -> Array:
    pixels = Healpix.of(stokes)
    return pixels.synthesise(sht.rotate(pixels.analyse(stokes, 2 * pixels.nside), hp.Rotator(coord="GC").mat))


def _per_rj(freq_ghz: float) -> float:
    x = freq_ghz / 56.79
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def _as_scalars(maps: Maps) -> dict[str, Array]:
    smoothed, pixels, lmax = [], maps.dataset.pixels, maps.dataset.analysis.lmax
    for channel, sky in zip(maps.dataset.channels.values(), maps.parts["cmb"] + maps.parts["foregrounds"], strict=True):
        sharp = filtered(lambda ell, channel=channel: 1 / channel.beam(lmax, "B"))(sky, 0)
        alm = [
            sht.filtered(pixels.analyse(row[None], 3 * pixels.nside - 1), channel.beam(3 * pixels.nside - 1, "T") - 1)
            for row in sharp
        ]
        smoothed.append(sharp + [pixels.synthesise(one)[0] for one in alm])
    return {"total": np.array(smoothed) + maps.parts["noise"]}


def _as_text(maps: Maps) -> dict[str, Array]:
    return {"total": maps.components["total"][np.argsort(list(maps.dataset.channels))]}


def _one_split(maps: Maps) -> dict[str, Array]:
    other = np.array([_rotated(one, 0) for one in maps.parts["noise"]])
    return maps.components | {"noise": maps.parts["noise"] + other}


def _other_cmb(maps: Maps) -> dict[str, Array]:
    total, place = maps.components["total"], list(maps.dataset.channels).index("129")
    total[place] += _rotated(maps.parts["cmb"][place], 0) - maps.parts["cmb"][place]
    return {"total": total}


def _window(ell: Array) -> Array:
    return Healpix(ell[-1] // 2).window(ell[-1], "B")


def _masked(maps: Maps) -> dict[str, Array]:
    z = maps.dataset.pixels.directions(np.arange(maps.dataset.pixels.size))[:, 2]
    return {"total": maps.components["total"] * (1e-4 + np.clip(5 * np.abs(z) - 1, 0, 1) ** 2)}


# Each mistake, with words that the first message about it must hold. The single channels are those of PICO.
MISTAKES: dict[str, tuple[Mistake, str]] = {
    "IAU": (each_map(lambda stokes, _: stokes * [[1], [-1]]), "stop: every map is mostly E modes.*convention: IAU}"),
    "IAU in one": (each_map(lambda stokes, _: stokes * [[1], [-1]], only=[129]), r"stop: .*IAU, channels: \['129'\]"),
    "IAU in a dust channel": (
        each_map(lambda stokes, _: stokes * [[1], [-1]], only=[799]),
        r"stop: .*IAU, channels: \['799'\]",
    ),
    "IAU in most": (
        each_map(lambda stokes, _: stokes * [[1], [-1]], only=range(35, 800)),
        "stop: .*total_(36|43) .* more are .*IAU",
    ),
    "placeholders": (each_map(_placeholders, total=True), "warning: .* has 5 wild pixels"),
    "CMB in the foregrounds": (
        lambda maps: maps.components | {"foregrounds": maps.parts["foregrounds"] + maps.parts["cmb"]},
        "stop: .*`foregrounds` maps also hold the CMB",
    ),
    "IAU foregrounds": (
        lambda maps: maps.components | {"foregrounds": maps.parts["foregrounds"] * [[1], [-1]]},
        "warning: foregrounds_.* not the foregrounds that the total holds",
    ),
    "NESTED": (each_map(lambda stokes, _: np.array(hp.reorder(stokes, r2n=True))), "stop: every .*ordering: NESTED}"),
    "NESTED in one": (
        each_map(lambda stokes, _: np.array(hp.reorder(stokes, r2n=True)), only=[90]),
        r"stop: .*NESTED, channels: \['90'\]",
    ),
    "RING read as NESTED": (
        each_map(lambda stokes, _: np.array(hp.reorder(stokes, n2r=True))),
        "stop: .*ordering: RING}",
    ),
    "frame of one": (each_map(_rotated, only=[186]), r"stop: .*frame: C, channels: \['186'\]"),
    "ud_grade": (
        each_map(lambda stokes, _: np.array(hp.ud_grade(stokes, hp.get_nside(stokes) // 2))),
        "warning: .*ud_grade",
    ),
    "another CMB in one": (_other_cmb, "stop: total_129 .* lacks the CMB"),
    "text order": (_as_text, "stop: .*order of their names as text"),
    "1 degree": (each_map(turned(1)), r"warning: EB is not zero.*put (0\.9|1\.0)\d in every channel's map_angle_deg"),
    "0.3 degrees": (each_map(turned(0.3)), r"warning: EB is not zero.*put 0\.[23]\d in"),
    "45 degrees": (each_map(turned(45)), r"stop: EB is not zero.*are swapped.*put -?4[45]\.\d\d in"),
    "angle of one": (
        each_map(turned(-1), only=[108]),
        r"warning: .*total_108.*put -(0\.9|1\.0)\d in its map_angle_deg",
    ),
    "gain of one": (
        each_map(lambda stokes, _: 1.03 * stokes, only=[108]),
        r"warning: .*total_108.*put 1\.0[23]\d* in its map_gain",
    ),
    "gain of all": (each_map(lambda stokes, _: 1.3 * stokes), r"warning: .*gain of 1\.[23]"),
    "sign of one": (
        each_map(lambda stokes, _: -stokes, only=[108]),
        r"stop: .*total_108.*put -?(89\.9\d|90\.0\d) in its map_angle_deg",
    ),
    "beam of one": (
        each_map(filtered(lambda ell: hp.gauss_beam(np.radians(0.5), ell[-1])), only=[129]),
        r"warning: .*total_129.*fwhm_arcmin would be (29|3[0-2])\.",
    ),
    "Rayleigh-Jeans": (each_map(lambda stokes, freq: stokes / _per_rj(freq)), "stop: .*unit: uK_RJ"),
    "pixel window": (each_map(filtered(_window)), "warning: .*pixel_window: true"),
    "smoothed as scalars": (_as_scalars, "warning: .*smoothed as scalars"),
    "offsets": (
        each_map(lambda stokes, freq: stokes + np.random.default_rng(round(freq)).normal(size=(2, 1)), total=True),
        "warning: .*constant offset",
    ),
    "multiplied by a mask": (_masked, "stop: .*multiplied by a mask"),
    "noise of one split": (_one_split, "warning: .*noise of one split"),
}


@cache
def pico(seed: int, fwhm_arcmin: float | None = None) -> Maps:
    """Return the sky on which the mistakes are made."""
    return Maps.of("pico", seed, model="pysm", r=0.01 * (seed % 2), fwhm_arcmin=fwhm_arcmin)


def is_named(name: str, seed: int) -> bool:
    """Say whether the first message about a mistake names it."""
    (mistake, words), maps = MISTAKES[name], pico(seed, 60 if name == "smoothed as scalars" else None)
    return any(re.search(words, message) for message in maps.checked(mistake(maps))[0][:1])


def main(count: int) -> None:
    """Print the false alarms, the errors that can be seen, and the mistakes that are missed."""
    kinds = [*((instrument, False) for instrument in BUILT_IN), ("so_sat", True)]
    grid = itertools.cycle(itertools.product((0, 0.01, 0.1), ("synthetic", "line_of_sight", "pysm"), kinds))
    alarms, untestable, least = Counter[str](), Counter[str](), {}
    for seed, (r, model, (instrument, patch)) in enumerate(itertools.islice(grid, count), 1000):
        field, nside = "T" if seed % 11 == 0 else "B", (32, 64, 64, 64, 128)[seed % 5]
        maps = Maps.of(instrument, seed, model=model, nside=nside, r=r, field=field, patch=patch)
        messages, inspection = maps.checked()
        alarms.update({message.partition(":")[0] for message in messages})
        for message in messages:
            print(f"{instrument}, {model}, {field}, nside {nside}, r = {r}, patch {patch}, seed {seed}: {message}")
        if "gain" not in inspection.arrays:
            untestable[instrument] += 1
        elif (field, nside) == ("B", 128):
            errors = [inspection.arrays[name][1] for name in ("gain", "angle_deg")]
            least.setdefault((instrument, patch), []).append(
                [*np.nanmin(errors, axis=1), *np.nanmedian(errors, axis=1)]
            )
    print(f"Of {count} clean skies, {alarms['stop']} stopped and {alarms['warning']} warned.")
    print(f"Too noisy to test the channels: {dict(untestable)}, of {count // len(kinds)} skies each.")
    for (instrument, patch), errors in least.items():
        best_gain, best_angle, gain, angle = 4.5 * np.median(errors, axis=0)
        print(
            f"{instrument}{' patch' * patch}: sees {best_gain:.2%} and {best_angle:.2f}° at best, "
            f"{gain:.2%} and {angle:.2f}° in the median channel."
        )
    for seed in SEEDS:
        missed = [name for name in MISTAKES if not is_named(name, seed)]
        print(f"Of {len(MISTAKES)} mistakes in sky {seed}, these were missed: {missed}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 360)
