"""The usual arrangements of sensors, in wavelengths."""

import math
from typing import Any

import numpy as np

from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.checks import concrete, positive_number, whole_number


def ula(n: int, spacing: float = 0.5) -> SensorArray:
    """A uniform linear array: sensor m is at ``m * spacing``.

    Args:
        n: The number of sensors.
        spacing: Between neighbours, in wavelengths.

    Returns:
        A `SensorArray` on the x axis.

    >>> ula(3).positions.tolist()
    [0.0, 0.5, 1.0]
    """
    unit = SensorArray(0.5 * np.arange(whole_number("n", n, least=2)))
    return _rescaled(unit, 2 * positive_number("spacing", spacing))


def uca(n: int, radius: float) -> SensorArray:
    """A uniform circular array in the xy-plane, numbered counter-clockwise from +x.

    Args:
        n: The number of sensors.
        radius: In wavelengths.

    Returns:
        A `SensorArray` that is centred on the origin.

    >>> uca(4, 0.5).positions[1].round(3).tolist()
    [0.0, 0.5]
    """
    azimuths = 2 * np.pi * np.arange(whole_number("n", n, least=3)) / n
    unit = SensorArray(np.stack([np.cos(azimuths), np.sin(azimuths)], axis=1))
    return _rescaled(unit, positive_number("radius", radius))


def ura(rows: int, cols: int, spacing: float = 0.5) -> SensorArray:
    """A uniform rectangular array: sensor ``r * cols + c`` is at ``(c, r) * spacing``.

    Args:
        rows: How many sensors lie along y.
        cols: How many lie along x.
        spacing: Between neighbours, in wavelengths.

    Returns:
        A `SensorArray` of ``rows * cols`` sensors in the xy-plane.

    >>> ura(2, 2).positions.tolist()
    [[0.0, 0.0], [0.5, 0.0], [0.0, 0.5], [0.5, 0.5]]
    """
    y, x = np.mgrid[: whole_number("rows", rows, least=1), : whole_number("cols", cols, least=1)]
    unit = SensorArray(0.5 * np.stack([x.ravel(), y.ravel()], axis=1))
    return _rescaled(unit, 2 * positive_number("spacing", spacing))


def nested(inner: int, outer: int) -> SensorArray:
    """A two-level nested line (Pal and Vaidyanathan 2010), in steps of half a wavelength.

    ``inner`` sensors are one step apart, and ``outer`` more are ``inner + 1`` steps apart. With
    ``method="coarray"`` it finds up to ``outer (inner + 1) - 1`` sources.

    Args:
        inner: How many sensors the dense part has.
        outer: How many the sparse part has.

    Returns:
        A `SensorArray` of ``inner + outer`` sensors on the x axis.

    >>> (2 * nested(3, 4).positions).astype(int).tolist()
    [0, 1, 2, 3, 7, 11, 15]
    """
    dense = np.arange(whole_number("inner", inner, least=1))
    sparse = (inner + 1) * np.arange(1, whole_number("outer", outer, least=1) + 1) - 1
    return SensorArray(0.5 * np.concatenate([dense, sparse]))


def coprime(p: int, q: int) -> SensorArray:
    """An extended coprime line (Pal and Vaidyanathan 2011), in steps of half a wavelength.

    With p the smaller, q sensors are p steps apart and 2p are q steps apart; they share the
    first. With ``method="coarray"`` it finds up to ``p q + p - 1`` sources.

    Args:
        p: A whole number.
        q: Another, which has no factor in common with it.

    Returns:
        A `SensorArray` of ``2p + q - 1`` sensors on the x axis.

    >>> (2 * coprime(2, 3).positions).astype(int).tolist()
    [0, 2, 3, 4, 6, 9]
    """
    p, q = sorted((whole_number("p", p, least=1), whole_number("q", q, least=1)))
    if p == q or math.gcd(p, q) > 1:
        raise ValueError(f"{p} and {q} are not coprime; choose two with no common factor")
    return SensorArray(0.5 * np.union1d(p * np.arange(q), q * np.arange(2 * p)))


def _rescaled(unit: SensorArray, factor: Any) -> SensorArray:
    positions = unit.positions * factor
    return unit.moved(positions) if concrete(positions) is None else SensorArray(positions)
