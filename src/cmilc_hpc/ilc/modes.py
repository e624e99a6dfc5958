"""The combinations of channels whose power stands above their noise, as GNILC finds them (Remazeilles et al. 2011).

GNILC passes these modes, `auto` counts them, and the likelihood `marginal` traces the residual with them.
"""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.weights import ConstraintError

# Akaike's criterion keeps a mode of power λ, in units of the noise, if λ − ln λ − 1 > 2. This is the root.
FAINTEST_MODE = 4.505


def principal_modes(sky: Array, noise: Array, nulled: Array) -> tuple[Array, Array]:
    """Return the λ and v of C v = λ N v, with vᵀ N v = 1, among the v that respond to no column of `nulled`.

    Shapes: the covariances C of the `sky` and N of the `noise` (..., channel, channel), nulled (channel, spectrum)
    → λ (..., mode) and v (..., mode, channel), from the brightest mode on.
    """
    allowed = np.linalg.qr(nulled, mode="complete")[0][:, nulled.shape[1] :]
    try:
        noise_factor = np.linalg.cholesky(allowed.T @ noise @ allowed)
    except np.linalg.LinAlgError:
        raise ConstraintError(
            "some channel's noise is unknown, as its splits do not differ or its `noise` is zero; check them"
        ) from None
    in_noise_units = np.linalg.inv(noise_factor) @ allowed.T
    powers, directions = np.linalg.eigh(in_noise_units @ sky @ in_noise_units.mT)
    return powers[..., ::-1], (directions.mT @ in_noise_units)[..., ::-1, :]
