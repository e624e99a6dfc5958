"""The needlet ILC: the local covariance, the weights, and the ILC bias. Equations are Remazeilles et al.'s (2021)."""
