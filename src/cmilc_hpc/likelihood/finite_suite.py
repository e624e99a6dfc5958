"""What it costs to take a covariance from a finite number of Gaussian simulations."""


def least_size(bins: int) -> int:
    """Return the least size of a suite. `covariance_factor` has a pole at bins + 4, and one may be left out."""
    return bins + 6


def covariance_factor(count: int, bins: int, free: int) -> float:
    """Return the factor on a sample covariance with which the mean Fisher variance is the fits' real one.

    For n = `count` realisations, d `bins` and p `free` parameters, that of Percival et al. (2022) is

        (n − 1) [1 + B (d − p)] / (n − d + p − 1),   with B = (n − d − 2) / [(n − d − 1)(n − d − 4)].

    A noisy covariance weights the bins less well, which adds B (d − p) to the variance (Dodelson and Schneider 2013).
    The rest makes up for the Fisher variance from such a covariance being too small.
    """
    b = (count - bins - 2) / ((count - bins - 1) * (count - bins - 4))
    return (count - 1) * (1 + b * (bins - free)) / (count - bins + free - 1)


def goodness(chi2: float, count: int, dof: int) -> tuple[float, float]:
    """Return a χ² whose mean is `dof`, and the chance of a worse one, from the least χ² under a sample covariance.

    For n = `count` realisations and ν = `dof`, that is Hotelling's T², and T² (n − ν) / [ν (n − 1)] follows
    F(ν, n − ν). The factor (n − ν − 2) / (n − 1) of Hartlap et al. (2007) restores its mean.
    """
    from scipy.special import fdtrc  # Planning imports this module, and need not pay for scipy.

    pte = float(fdtrc(dof, count - dof, chi2 * (count - dof) / (dof * (count - 1)))) if dof else 1.0
    return chi2 * (count - dof - 2) / (count - 1), pte
