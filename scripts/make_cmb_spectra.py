"""Write the theory spectra that the package ships. Needs `pip install camb`."""

from pathlib import Path

import camb
import numpy as np

LMAX = 6143
COSMOLOGY = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.12,
    "mnu": 0.06,
    "tau": 0.054,
    "As": 2.1e-9,
    "ns": 0.9649,
}
TABLE = Path(__file__).resolve().parents[1] / "src/cmilc_hpc/data/cmb_spectra.txt"


def main() -> None:
    """Run CAMB for the lensed scalars and for tensors of r = 1."""
    parameters = camb.set_params(
        **COSMOLOGY,
        r=1.0,
        nt=0.0,
        WantTensors=True,
        lmax=LMAX + 500,
        lens_potential_accuracy=2,
        max_l_tensor=3000,
        max_eta_k_tensor=9000,
    )
    spectra = camb.get_results(parameters).get_cmb_power_spectra(lmax=LMAX, CMB_unit="muK", raw_cl=True)
    settings = " ".join(f"{name}={value}" for name, value in COSMOLOGY.items())
    names = [f"{kind}_{pair}" for kind in ("lensed", "tensor") for pair in ("TT", "EE", "BB", "TE")]
    header = (
        f"C_l in uK_CMB^2, one row per l from 0. CAMB {camb.__version__}: {settings}; "
        f"tensors r=1, nt=0, pivot 0.05/Mpc, to l=3000\n{' '.join(names)}"
    )
    np.savetxt(TABLE, np.hstack([spectra["lensed_scalar"], spectra["tensor"]]), fmt="%.6g", header=header)


if __name__ == "__main__":
    main()
