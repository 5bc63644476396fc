"""Linear algebra for many small matrices. Nothing here knows of sensor arrays.

Inside the numerical core every array has its trials on the *last* axis: a matrix is
``(M, M, B)`` and a vector ``(M, B)``. Formulas then read as they do for one trial, and each
arithmetic step is a vector instruction across trials. `trials.map_trials` converts from and to
the users' layout, where the batch comes first.
"""
