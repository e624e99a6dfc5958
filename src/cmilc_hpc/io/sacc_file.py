"""Bandpowers, their windows and their covariance in the SACC format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.atomic import atomic


def write_sacc(
    path: Path,
    *,
    centres: Array,
    d_ell: Array,
    windows: Array,
    covariance: Array,
    provenance: Mapping[str, Any],
) -> None:
    """Write BB bandpowers as C_l in uK_CMB², with no beam, so that windows · theory C_l predicts them."""
    import sacc  # It takes a second to import, and only datasets with splits need it.

    to_c_ell = 2 * np.pi / (centres * (centres + 1))
    ell = np.arange(windows.shape[1])
    data = sacc.Sacc()
    data.add_tracer(
        "Map", "cmb", quantity="cmb_polarization", spin=2, ell=ell, beam=np.ones(len(ell)), map_unit="uK_CMB"
    )
    window = sacc.BandpowerWindow(ell, windows.T * to_c_ell)
    data.add_ell_cl("cl_bb", "cmb", "cmb", centres, d_ell * to_c_ell, window=window)
    data.add_covariance(covariance * np.outer(to_c_ell, to_c_ell))
    data.metadata["provenance"] = json.dumps(provenance)
    with atomic(path) as partial:
        data.save_fits(str(partial), overwrite=True)
