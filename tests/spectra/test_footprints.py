"""The hit maps of several channels."""

import numpy as np
import pytest

from cmilc_hpc.common import CmilcError
from cmilc_hpc.spectra.footprints import common_footprint


def test_hit_maps_combine_as_their_noise_adds():
    maps = np.random.default_rng(0).random((3, 768)).astype(np.float32)
    maps[1, :100] = maps[2, 50:200] = 0
    hits = common_footprint(iter(maps), (), None, 8).hits
    assert not hits[:200].any()
    assert hits[200:] == pytest.approx(3 / np.sum(1 / maps[:, 200:], axis=0), rel=1e-5)
    with pytest.raises(CmilcError, match="no sky in common"):
        common_footprint([maps[1] * (maps[2] == 0), maps[2]], (), None, 8)
