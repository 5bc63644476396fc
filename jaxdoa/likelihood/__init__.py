"""The Gaussian model ``C = A P Aᴴ + Q``: bounds, maximum likelihood and source counting."""
