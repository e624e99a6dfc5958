"""What the checks of the sky say of wrong labels and spoilt maps: the fault, its rough effect on r, and its cure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.sensitivity import Sensitivity
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel

UNTESTABLE = (
    "The CMB is absent, or does not stand clearly above the noise and the foregrounds. Gains, angles and beams are "
    "untestable."
)
ALIASED = "aliased power"
_FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}
_UNITS = {"RJ": "Rayleigh-Jeans", "CMB": "thermodynamic"}
# Noise is called that of one of two splits if it has twice the power of the total's, to within this.
SPLIT_TOLERANCE = 0.25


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
    really, read = _UNITS[kind], _UNITS["CMB" if kind == "RJ" else "RJ"]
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


def aliasing(rising: Array, cleaned_bands: Sequence[CleanedBand], sensitivity: Sensitivity) -> Fault:
    """Describe common B modes that rise with l."""
    worst = cleaned_bands[int(rising.argmax())].band
    return Fault(
        ALIASED,
        f"all channels share B modes that rise with l, to {rising.max() / worst.lensing_power:.2g} times the lensing "
        f"at l = {worst.centre:.0f}. Aliasing does that, in maps that were degraded by averaging pixels, as with "
        f"ud_grade.{sensitivity.describe(sensitivity.at_each_ell(rising))} Give the maps at their own nside and "
        "lower `lmax`, or degrade them through their harmonics.",
    )


def scalar_smoothing(extra_power: Array, sensitivity: Sensitivity) -> Fault:
    """Describe the leak of smoothing Q and U one at a time."""
    return Fault(
        "Q and U smoothed as scalars",
        f"near the poles, E modes leak into B just as they do when Q and U are smoothed as scalars."
        f"{sensitivity.describe(extra_power)} Smooth I, Q and U together, as healpy.smoothing does when given "
        "all three.",
    )


def _first_and_others(labels: Sequence[str], indices: Sequence[int]) -> str:
    """Return the subject and the verb of a sentence about some maps."""
    first = labels[indices[0]]
    return f"{first} and {len(indices) - 1} more are" if len(indices) > 1 else f"{first} is"


class Words:
    """Describes the faults that name a dataset's channels or files."""

    def __init__(self, samples: Samples, channels: Sequence[Channel]) -> None:
        self._samples, self._channels, self._labels = samples, channels, samples.labels["total"]

    def _subject(self, indices: Sequence[int]) -> tuple[str, str]:
        """Return the start of a sentence about some channels, and the key that limits an `overrule` to them."""
        if len(indices) == len(self._channels):
            return "every map is", ""
        names = ", ".join(repr(self._channels[index].name) for index in indices)
        return _first_and_others(self._labels, indices), f", channels: [{names}]"

    def of_orderings(self) -> Iterator[Fault]:
        """Yield the maps that are smooth only in the other ordering."""
        for ordering in ("NESTED", "RING"):
            misread = {
                component: [index for index, smoother in enumerate(orderings) if smoother == ordering]
                for component, orderings in self._samples.orderings.items()
            }
            if misread["total"]:
                subject, channel_key = self._subject(sorted(set().union(*misread.values())))
                cure = f"Set the dataset's `overrule: {{ordering: {ordering}{channel_key}}}`."
            elif component := next((component for component in misread if misread[component]), ""):
                subject = f"{self._samples.labels[component][misread[component][0]]} is"
                cure = "Correct its header's ORDERING."
            else:
                continue
            yield Fault(
                "wrong ordering",
                f"{subject} smooth only if its pixels are in {ordering} ordering, and was not read so. {cure}",
                gross=True,
            )

    def of_frames(self, changes: Mapping[int, str]) -> Iterator[Fault]:
        """Yield the channels that match the others after a rotation, such as "C to G"."""
        for change in dict.fromkeys(changes.values()):
            subject, channel_key = self._subject([index for index in changes if changes[index] == change])
            yield Fault(
                "wrong frame",
                f"{subject} like the other channels only if it is in the {_FRAMES[change[0]]} frame, and they in the "
                f"{_FRAMES[change[-1]]}. Set the dataset's `overrule: {{frame: {change[0]}{channel_key}}}`"
                + ("." if self._samples.analysis.frame else f" and `frame: {change[-1]}`."),
                gross=True,
            )

    def of_flips(self, indices: Sequence[int]) -> Fault:
        """Describe channels whose U has the wrong sign."""
        subject, channel_key = self._subject(indices)
        convention = "COSMO" if self._samples.iau[indices[0]] else "IAU"
        why = "like the other channels" if channel_key else "mostly E modes, as the CMB is,"
        return Fault(
            "wrong sign of U",
            f"{subject} {why} only if the sign of U is changed, as between the IAU and COSMO conventions. Set the "
            f"dataset's `overrule: {{polarisation_convention: {convention}{channel_key}}}`. Swapped Q and U, or a "
            "wrong sign of Q, look the same.",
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

    def of_offsets(self, offsets: Array, extra_power: Array, sensitivity: Sensitivity) -> Fault:
        """Describe constants in Q and U. `offsets` is (channel, Stokes) in uK_CMB, and 0 where none is clear."""
        indices = np.flatnonzero(offsets.any(axis=1)).tolist()
        listed = "; ".join(
            f"{self._channels[index].name}: "
            + ", ".join(f"{stokes} {value:+.2g}" for stokes, value in zip("QU", offsets[index], strict=True) if value)
            for index in indices
        )
        return Fault(
            "offsets in Q and U",
            f"Q or U has a constant offset, which no sky has at its poles. In uK_CMB, by channel: {listed}."
            f"{sensitivity.describe(extra_power)} Subtract the offsets from the maps.",
        )

    def of_cmb_in(self, component: str) -> Fault:
        """Describe a component that holds the CMB."""
        return Fault(
            f"CMB in the {component}",
            f"{self._samples.labels[component][0]} and the other `{component}` maps also hold the CMB: the total less "
            f"the foregrounds and the noise leaves none. Give the {component} alone.",
            gross=True,
        )

    def of_other_foregrounds(self, indices: Sequence[int]) -> Fault:
        """Describe `foregrounds` that differ from those in the total."""
        subject = _first_and_others(self._samples.labels["foregrounds"], indices)
        return Fault(
            "foregrounds unlike the total's",
            f"{subject} not the foregrounds that the total holds: taking them off leaves a copy of them. The "
            "`residual` rows are then of another sky. Check their sign of U (POLCCONV), unit, beam and frame against "
            "the total's.",
        )

    def of_noise(self, ratio: float) -> Fault:
        """Describe noise maps of the wrong depth."""
        cause = " That is the noise of one split, not of the total." if abs(ratio - 2) < SPLIT_TOLERANCE else ""
        other = ", unless the total has foregrounds that `foregrounds` lacks" if ratio < 1 else ""
        return Fault(
            "noise of another depth",
            f"{self._samples.labels['noise'][0]} and the other `noise` maps have {ratio:.2g} times the power of the "
            f"noise in the total.{cause} The `residual` rows' sigma_r is off by up to that factor. Give the total's "
            f"own noise{other}.",
        )
