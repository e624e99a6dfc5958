"""The needlet ILC: the local covariance, the weights, and the ILC bias."""
