"""What it costs to take a covariance from a finite number of Gaussian simulations."""


def least_size(bins: int) -> int:
    """Return the fewest realisations that will do. The factor has a pole at bins + 4, and one may be left out."""
    return bins + 6


def covariance_factor(count: int, bins: int, free: int) -> float:
    """Return the factor on a sample covariance with which the mean Fisher variance is the fits' real one.

    It is that of Percival et al. (2022) for a Gaussian likelihood. A noisy covariance weights the bins less well,
    which adds B (bins − free) to the variance (Dodelson and Schneider 2013), and yet it reports too small a one.
    """
    b = (count - bins - 2) / ((count - bins - 1) * (count - bins - 4))
    return (count - 1) * (1 + b * (bins - free)) / (count - bins + free - 1)


def goodness(chi2: float, count: int, dof: int) -> tuple[float, float]:
    """Return a χ² whose mean is `dof`, and the chance of a worse one, from the least χ² under a sample covariance.

    That is Hotelling's T², a multiple of an F variate. The factor of Hartlap et al. (2007) restores its mean.
    """
    from scipy.special import fdtrc  # Planning imports this module, and need not pay for scipy.

    pte = float(fdtrc(dof, count - dof, chi2 * (count - dof) / (dof * (count - 1)))) if dof else 1.0
    return chi2 * (count - dof - 2) / (count - 1), pte
