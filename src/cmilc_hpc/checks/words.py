"""What the checks of the sky say of wrong labels and spoilt maps: the fault, its rough effect on r, and its cure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.calibration import Cleaned
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.spectrum import Sensitivity
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel

UNTESTABLE = (
    "The CMB is absent, or does not stand clearly above the noise and the foregrounds. Gains, angles and beams are "
    "untestable."
)
ALIASED = "aliased power"
_FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}


@dataclass(frozen=True)
class Fault:
    """A `gross` fault stops the run. The `label` goes into the notes of the dataset's rows."""

    label: str
    text: str
    gross: bool = False


def multiplied_by_a_mask(share: float) -> Fault:
    """Describe maps that fade out together."""
    return Fault(
        "maps multiplied by a mask",
        f"all the maps fade towards zero together, on {share:.0%} of their sky: they seem to be multiplied by a "
        "mask already, which turns E modes into B. Give the maps as they were before, and that as the `mask`.",
        gross=True,
    )


def wrong_unit(kind: str) -> Fault:
    """Describe maps whose unit is really of this `kind`."""
    really, read = ("Rayleigh-Jeans", "thermodynamic")[:: 1 if kind == "RJ" else -1]
    return Fault(
        "wrong unit",
        f"the CMB is alike in all channels only if the maps are in {really} units, but they were read as {read}. "
        f"Set the dataset's `overrule: {{unit: uK_{kind}}}`, or mK_{kind} or K_{kind}.",
        gross=True,
    )


def without_the_cmb(label: str) -> Fault:
    """Describe a map that has no CMB, or another."""
    return Fault(
        "a channel without the CMB",
        f"{label} lacks the CMB that the others show. Check that it is a total map of the same sky and realisation, "
        "in their ordering and frame.",
        gross=True,
    )


def aliasing(rising: Array, cleaned: Sequence[Cleaned], effect: Sensitivity) -> Fault:
    """Describe common B modes that rise with l."""
    worst = cleaned[int(rising.argmax())].band
    return Fault(
        ALIASED,
        f"all channels share B modes that rise with l, to {rising.max() / worst.lensing:.2g} times the lensing at l = "
        f"{worst.centre:.0f}. Aliasing does that, in maps that were degraded by averaging pixels, as with ud_grade."
        f"{effect.words(effect.at_each_ell(rising))} Give the maps at their own nside and "
        "lower `lmax`, or degrade them through their harmonics.",
    )


def scalar_smoothing(spectrum: Array, effect: Sensitivity) -> Fault:
    """Describe the leak of smoothing Q and U one at a time."""
    return Fault(
        "Q and U smoothed as scalars",
        f"near the poles, E modes leak into B just as they do when Q and U are smoothed as scalars."
        f"{effect.words(spectrum)} Smooth I, Q and U together, as healpy.smoothing does when given all three.",
    )


class Words:
    """Describes the faults that name a dataset's channels or files."""

    def __init__(self, samples: Samples, channels: Sequence[Channel]) -> None:
        self._samples, self._channels, self._labels = samples, channels, samples.labels["total"]

    def _some(self, places: Sequence[int]) -> tuple[str, str]:
        """Return the start of a sentence about some channels, and the words that limit an `overrule` to them."""
        if len(places) == len(self._channels):
            return "every map is", ""
        names = ", ".join(repr(self._channels[n].name) for n in places)
        more = f"and {len(places) - 1} more are" if len(places) > 1 else "is"
        return f"{self._labels[places[0]]} {more}", f", channels: [{names}]"

    def of_orderings(self) -> Iterator[Fault]:
        """Yield the maps that are smooth only in the other ordering."""
        for ordering in ("NESTED", "RING"):
            wrong = {
                name: [n for n, one in enumerate(mine) if one == ordering]
                for name, mine in self._samples.orderings.items()
            }
            if places := sorted({n for mine in wrong.values() for n in mine}):
                name, (start, limit) = next(name for name in wrong if wrong[name]), self._some(places)
                cure = f"Set the dataset's `overrule: {{ordering: {ordering}{limit}}}`."
                if not wrong["total"]:
                    start, cure = f"{self._samples.labels[name][wrong[name][0]]} is", "Correct its header's ORDERING."
                yield Fault(
                    "wrong ordering",
                    f"{start} smooth only if its pixels are in {ordering} ordering, and was not read so. {cure}",
                    True,
                )

    def of_frames(self, changes: Mapping[int, str]) -> Iterator[Fault]:
        """Yield the channels that match the others after a rotation, such as "C to G"."""
        for change in dict.fromkeys(changes.values()):
            start, limit = self._some([n for n, one in changes.items() if one == change])
            yield Fault(
                "wrong frame",
                f"{start} like the other channels only if it is in the {_FRAMES[change[0]]} frame, and they in the "
                f"{_FRAMES[change[-1]]}. Set the dataset's `overrule: {{frame: {change[0]}{limit}}}`"
                + ("." if self._samples.analysis.frame else f" and `frame: {change[-1]}`."),
                gross=True,
            )

    def of_flips(self, places: Sequence[int]) -> Fault:
        """Describe channels whose U has the wrong sign."""
        (start, limit), right = self._some(places), "COSMO" if self._samples.iau[places[0]] else "IAU"
        why = "like the other channels" if limit else "mostly E modes, as the CMB is,"
        return Fault(
            "wrong sign of U",
            f"{start} {why} only if the sign of U is changed, as between the IAU and COSMO conventions. Set the "
            f"dataset's `overrule: {{polarisation_convention: {right}{limit}}}`. Swapped Q and U, or a wrong sign of "
            "Q, look the same.",
            gross=True,
        )

    def of_order(self, worst: int, order: str, *, gross: bool) -> Fault:
        """Describe foregrounds whose spectrum no sky has."""
        return Fault(
            "files out of order",
            f"the foregrounds do not fall and then rise with frequency, least so at {self._labels[worst]}. The files "
            f"seem to be {order or 'out of order, or in different units'}. List them in the order of the instrument's "
            "table, or give a pattern of {freq}.",
            gross,
        )

    def of_offsets(self, offsets: Array, spectrum: Array, effect: Sensitivity) -> Fault:
        """Describe constants in Q and U."""
        places = np.flatnonzero(offsets.any(axis=1)).tolist()
        listed = "; ".join(
            f"{self._channels[n].name}: "
            + ", ".join(f"{stokes} {value:+.2g}" for stokes, value in zip("QU", offsets[n], strict=True) if value)
            for n in places
        )
        return Fault(
            "offsets in Q and U",
            f"Q or U has a constant offset, which no sky has at its poles. In uK_CMB, by channel: {listed}."
            f"{effect.words(spectrum)} Subtract the offsets from the maps.",
        )

    def of_cmb_in(self, component: str) -> Fault:
        """Describe a component that holds the CMB."""
        return Fault(
            f"CMB in the {component}",
            f"{self._samples.labels[component][0]} and the other `{component}` maps also hold the CMB: the total less "
            f"the foregrounds and the noise leaves none. Give the {component} alone.",
            gross=True,
        )

    def of_other_foregrounds(self, places: Sequence[int]) -> Fault:
        """Describe `foregrounds` that differ from those in the total."""
        more = f"and {len(places) - 1} more are" if len(places) > 1 else "is"
        return Fault(
            "foregrounds unlike the total's",
            f"{self._samples.labels['foregrounds'][places[0]]} {more} not the foregrounds that the total holds: taking "
            "them off leaves a copy of them. The `residual` rows are then of another sky. Check their sign of U "
            "(POLCCONV), unit, beam and frame against the total's.",
        )

    def of_noise(self, ratio: float) -> Fault:
        """Describe noise maps of the wrong depth."""
        cause = " That is the noise of one split, not of the total." if abs(ratio - 2) < 0.25 else ""
        other = ", unless the total has foregrounds that `foregrounds` lacks" if ratio < 1 else ""
        return Fault(
            "noise of another depth",
            f"{self._samples.labels['noise'][0]} and the other `noise` maps have {ratio:.2g} times the power of the "
            f"noise in the total.{cause} The `residual` rows' sigma_r is off by up to that factor. Give the total's "
            f"own noise{other}.",
        )
