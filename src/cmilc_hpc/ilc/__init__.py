"""The needlet ILC: the local covariance, the weights, and the ILC bias.

"Eq. 9" is an equation of the paper, Remazeilles, Rotti & Chluba (2021), and "(10)" is one of docs/method.md. The
channels' needlet maps d are in uK_CMB, so the weights of the CMB are pure numbers. A `whitener` U makes the covariance
of U · d about 1, and the covariances here are of those whitened channels.
"""
