"""From a dataset of `bandpowers` in the config, and its first sky's files, to its part of the plan."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.bandpower_files import BandpowerDataset, BandpowerFiles
from cmilc_hpc.config.datasets import fit_settings
from cmilc_hpc.config.entries import expand_home
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.patterns import Table
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.robust import NILC
from cmilc_hpc.config.schema import Config, DatasetConfig
from cmilc_hpc.ilc.methods import ROBUST, Constraints, Method
from cmilc_hpc.io.channel_sacc import SaccFile
from cmilc_hpc.io.numbered import REALISATION, fill_number, fingerprint_of_paths
from cmilc_hpc.io.text import located
from cmilc_hpc.io.theory_files import read_theory
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sphere.needlets import Needlets

KEYS = {"bandpowers", "leave_out", "realisations", "true_r", "true_lensing", "vary"}


def _check_keys(name: str, config: Config, problems: Problems) -> None:
    given, usual = config.datasets[name], DatasetConfig.model_construct()
    assert given.bandpowers is not None
    keys = (key for key in DatasetConfig.model_fields if key not in KEYS)
    if stray := [f"`{key}`" for key in keys if getattr(given, key) != getattr(usual, key)]:
        problems.faults.append(
            f"`bandpowers` are spectra already, and have no use for {', '.join(stray)}. Remove that."
        )
    if users := [key for key, other in config.datasets.items() if name in (other.weights_from, other.simulations)]:
        problems.faults.append(f"it has no maps, so {users[0]} cannot take it as `weights_from` or `simulations`.")
    if "B" not in config.fields:
        problems.faults.append("`bandpowers` give only r. Set `field` to B.")
    signal, following = expand_home(given.bandpowers.signal), given.numbers.stop
    if not REALISATION.search(signal) and len(given.numbers) > 1:
        problems.faults.append(
            "there are several `realisations`, so bandpowers.signal needs {realisation} in its name."
        )
    elif REALISATION.search(signal) and len(given.numbers) == 1 and os.path.isfile(fill_number(signal, following)):  # noqa: PTH113
        problems.notes.append("only one file of the suite is read. For more, set `realisations`.")


def _channels(file: SaccFile, leave_out: list[str]) -> dict[str, Channel]:
    """Return the kept channels by name, in order of frequency. One that is left out needs no bandpass."""
    if len(file.names) < 2:
        raise CmilcError(f"{file.path}: it has the spectra of one tracer, but those of several channels are needed.")
    kept = Table.of({name: Channel(name, 1, delta_band(1), None) for name in file.names}, leave_out).kept
    bands = {name: file.band(name) for name in kept}
    centres = {name: sum(map(float.__mul__, band.freq_ghz, band.weight)) for name, band in bands.items()}
    return {name: Channel(name, centres[name], bands[name], None) for name in sorted(kept, key=centres.__getitem__)}


def _methods(
    wanted: MethodList, channels: dict[str, Channel], peaks: tuple[int, ...], problems: Problems, *, has_noise: bool
) -> Iterator[Method]:
    """Yield the methods that spectra can carry. NILC is run beside a lone `robust`, as it is on maps."""
    if has_noise:
        listed = wanted if wanted.entries else wanted.with_method(NILC)
        for method in listed.fitting(Needlets(peaks, peaks[-1] + 1), channels, [list(channels)] * len(peaks), problems):
            if not all(part.fixed and not part.scales[0].local_pivots for part in method.parts):
                problems.faults.append(f"the method {method.name} needs maps. Remove it, or run it in another config.")
            yield method
    elif wanted.named and wanted.entries:
        names = ", ".join(entry.name for entry in wanted.entries)
        problems.faults.append(f"the weights of {names} need bandpowers.noise. Add that file, or list only `robust`.")
    elif wanted.entries:
        problems.notes.append("only `robust` is run, as the other methods' weights need bandpowers.noise.")
    if wanted.robust:
        yield Method(ROBUST, (Constraints(pivots=wanted.default.pivots, solver=ROBUST),))


def plan_bandpowers(name: str, folder: str, config: Config, wanted: MethodList, problems: Problems) -> BandpowerDataset:
    """Return the dataset, which is sound if `problems` is. The first sky that has its files is read whole."""
    given = config.datasets[name]
    assert given.bandpowers is not None
    _check_keys(name, config, problems)
    noise, covariance = (path and expand_home(path) for path in (given.bandpowers.noise, given.bandpowers.covariance))
    bins = config.spectra.first_ell, config.spectra.lmax
    files = BandpowerFiles(expand_home(given.bandpowers.signal), noise, covariance, (), *bins)
    first = next(
        (number for number in given.numbers if all(map(os.path.isfile, files.paths(number)))), given.numbers[0]
    )
    channels = _channels(SaccFile(files.paths(first)[0]), given.leave_out)
    files, theories = replace(files, names=tuple(channels)), []

    @cache
    def theory(lmax: int) -> Theory:
        lensed, tensor = (file.address() if file else None for file in (config.theory.lensed, config.theory.tensor))
        with located("theory"):
            theories.append(read_theory(lensed, tensor, config.theory.tensor_r, lmax, problems.notes))
        return theories[0]

    spectra, _ = files.reader(theory)(first)
    peaks = tuple(config.needlets.peaks)
    methods = list(_methods(wanted, channels, peaks, problems, has_noise=bool(noise)))
    return BandpowerDataset(
        name=name,
        folder=folder,
        files=files,
        fingerprint=fingerprint_of_paths(path for number in given.numbers for path in files.paths(number)),
        channels=channels,
        centres=tuple(spectra.centres.tolist()),
        methods=dict(zip(file_names(method.name for method in methods), methods, strict=True)),
        peaks=peaks,
        theory=theories[0],
        fit_settings=fit_settings(config, given, None),
        numbers=given.numbers,
        true_r=given.true_r,
    )
