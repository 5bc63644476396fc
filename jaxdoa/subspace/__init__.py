"""From covariances to signal subspaces and noise powers.

Inside this package and `search`, trials are the last axis: a covariance is ``(M, M, B)``.
"""
