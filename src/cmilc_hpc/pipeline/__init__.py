"""The stages from frequency maps to r, on arrays. The rules, the ensembles, tuning and `separate` all call these.

prepare_channel → screen ───────────┐
observe_galaxy → simulate ──────────┴→ needlet_maps → solve → recombine → measure → subtract → fit
                               make_footprint, make_masks ────────────────────┘          │
                               trace, observe_template ──────────────────────────────────┘
"""

from cmilc_hpc.pipeline.cleaning import (
    NeedletMaps,
    Weights,
    cleaned_maps,
    failure,
    make_scales,
    needlet_map,
    needlet_maps,
    recombine,
    solve,
    solve_all,
)
from cmilc_hpc.pipeline.fields import join_fields, pair_estimators, pairs_of, stokes_maps, stokes_of
from cmilc_hpc.pipeline.inputs import (
    Prepared,
    Survey,
    Transforms,
    foreground_level,
    prepare_channel,
    prepare_map,
    screen,
    screen_quickly,
)
from cmilc_hpc.pipeline.masks import choose_mask, make_footprint, make_masks
from cmilc_hpc.pipeline.measuring import Spectrometer, make_likelihoods, masked_theory, trace
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.pipeline.simulated import common_cmb, observe_galaxy, observe_noise, simulate, to_output_beam

__all__ = [
    "Components",
    "Setup",
    "Prepared",
    "prepare_map",
    "prepare_channel",
    "Survey",
    "screen_quickly",
    "foreground_level",
    "screen",
    "Weights",
    "needlet_map",
    "needlet_maps",
    "NeedletMaps",
    "make_scales",
    "solve",
    "solve_all",
    "failure",
    "recombine",
    "cleaned_maps",
    "observe_galaxy",
    "to_output_beam",
    "observe_noise",
    "simulate",
    "common_cmb",
    "join_fields",
    "pair_estimators",
    "pairs_of",
    "stokes_maps",
    "stokes_of",
    "Transforms",
    "make_footprint",
    "choose_mask",
    "make_masks",
    "Spectrometer",
    "trace",
    "masked_theory",
    "make_likelihoods",
]
