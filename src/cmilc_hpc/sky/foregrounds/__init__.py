"""The models of the Galaxy. Each is one file, and one line here. Its name is then a value of `sky.model`."""

from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.foregrounds.line_of_sight import LineOfSight
from cmilc_hpc.sky.foregrounds.maps import Maps
from cmilc_hpc.sky.foregrounds.pysm import Pysm
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic

FOREGROUND_MODELS: dict[str, type[ForegroundModel]] = {
    "synthetic": Synthetic,
    "line_of_sight": LineOfSight,
    "pysm": Pysm,
    "maps": Maps,
}
