"""Functions with a floor, a cap or a kink, and stand-ins for small experiments."""

import numpy as np

from tutorials import tsunami


def conversion(X):
    """A percentage that reaches 100."""
    return np.minimum(100, 90 * X[:, 0] * np.exp(X[:, 1]) + 30 * np.sin(3 * X[:, 2]))


def overflow(X):
    """Zero in most of the box."""
    return np.maximum(0, X[:, 0] * X[:, 1] + X[:, 2] ** 2 / 2 + np.sin(2 * X[:, 3]) / 3 - 0.75)


def islands(X):
    """Land above the sea."""
    return np.maximum(0, np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + X[:, 0] / 2 - 0.3)


def inverter_power(X):
    """A solar inverter's output, by irradiance, air, wind and the array's size. It saturates."""
    from pvlib import inverter, pvsystem, temperature

    light, air, wind, size = X.T
    direct = pvsystem.pvwatts_dc(light, temperature.faiman(light, air, wind), size, -0.004)
    return inverter.pvwatts(direct, 1.0)


def steam_quality(X):
    """The vapour's share, from 0 to 1, by the enthalpy and the logarithm of the pressure."""
    from CoolProp.CoolProp import PropsSI

    liquid, vapour = (PropsSI("H", "P", 10 ** X[:, 1], "Q", share, "Water") for share in (0, 1))
    return np.clip((X[:, 0] - liquid) / (vapour - liquid), 0, 1)


def crack_growth(X):
    """Paris's law with a threshold, by stress, crack length, load ratio, toughness and exponent."""
    stress, length, ratio, threshold, exponent = X.T
    intensity = 1.12 * stress * (1 - ratio) * np.sqrt(np.pi * length)
    return np.maximum(0, (intensity / threshold) ** exponent - 1)


def two_modes(X):
    """The larger of two smooth loads."""
    return np.maximum(np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2], np.exp(X[:, 1] - X[:, 0]) / 1.5)


def mismatch(X):
    """The size of a difference between two paths."""
    return abs(X[:, :3].sum(1) - X[:, 3] - 2 * X[:, 4]) + np.cos(2 * X[:, 0]) * X[:, 4]


def shore_height(X):
    """The tutorials' tsunami, without noise."""
    return tsunami.max_elevation(X)


def steam_temperature(X):
    """Water's temperature, by the enthalpy and the pressure's logarithm. It halts to boil."""
    from CoolProp.CoolProp import PropsSI

    return np.atleast_1d(PropsSI("T", "H", X[:, 0].copy(), "P", 10 ** X[:, 1], "Water"))


def column_load(X):
    """A column yields or buckles, by its radius, length, strength and stiffness."""
    radius, length, strength, stiffness = X.T
    buckling = np.pi**3 * stiffness * radius**4 / (4 * length**2)
    return np.minimum(np.pi * radius**2 * strength, buckling)


def reaction_yield(X):
    """By temperature, time, catalyst and stirring."""
    heat, time, catalyst, stirring = X.T
    rate = np.exp(2 * heat - 1) * (0.3 + catalyst) * (1 + stirring / 4)
    return 100 * (1 - np.exp(-rate * (0.3 + time))) * (1 - 0.6 * heat**3)


def enzyme_rate(X):
    """By substrate, inhibitor and acidity."""
    substrate, inhibitor, acidity = X.T
    return substrate / (0.2 * (1 + 2 * inhibitor) + substrate) * np.exp(-4 * (acidity - 0.6) ** 2)
