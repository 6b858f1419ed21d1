"""Small engineering models on other people's solvers. Each maps `k x d` arrays to `k` values."""

import numpy as np

from tutorials import tsunami


def sunlight(latitude, day, hour, tilt, azimuth, albedo, turbidity):
    """The irradiance on a panel under a clear sky, in W/m²."""
    from pvlib import atmosphere, clearsky, irradiance, solarposition

    angles = np.radians(latitude), np.radians(15 * (hour - 12))
    declination = solarposition.declination_cooper69(day)
    zenith = solarposition.solar_zenith_analytical(*angles, declination)
    sun = np.degrees(solarposition.solar_azimuth_analytical(*angles, declination, zenith))
    zenith = np.degrees(zenith)
    with np.errstate(all="ignore"):
        sky = clearsky.ineichen(zenith, atmosphere.get_relative_airmass(zenith), turbidity)
    light = (np.nan_to_num(sky[name]) for name in ("dni", "ghi", "dhi"))
    total = irradiance.get_total_irradiance(tilt, azimuth, zenith, sun, *light, albedo=albedo)
    return total["poa_global"]


def solar_yield(X):
    """A clear year's irradiation in kWh/m², by latitude, tilt, azimuth, albedo and turbidity."""
    day, hour = (
        part.ravel() for part in np.meshgrid(np.arange(15, 365, 30), np.arange(3.25, 21, 0.5))
    )
    latitude, *panel = X.T[:, :, None]
    return sunlight(latitude, day, hour, *panel).sum(1) * 0.5 * 365 / 12 / 1000


def module_power(X):
    """A solar module's peak power, by irradiance, temperature, ideality and two resistances."""
    from pvlib import pvsystem

    light, temperature, ideality, series, shunt = X.T
    diode = pvsystem.calcparams_desoto(light, temperature, 0.004, ideality, 9, 1e-10, shunt, series)
    return np.asarray(pvsystem.singlediode(*diode)["p_mp"])


def heat_pump(X):
    """A propane cycle's COP, by its two temperatures, superheat, subcooling and efficiency."""
    from CoolProp.CoolProp import PropsSI

    def of(name, *state):
        return np.atleast_1d(PropsSI(name, *state, "Propane"))

    cold, hot, superheat, subcooling, efficiency = X.T.copy()
    low, high = of("P", "T", cold, "Q", 1), of("P", "T", hot, "Q", 0)
    inlet, entropy = (of(name, "T", cold + superheat, "P", low) for name in "HS")
    work = (of("H", "P", high, "S", entropy) - inlet) / efficiency
    return (inlet + work - of("H", "T", hot - subcooling, "P", high)) / work


def water_density(X):
    """Water's density by temperature and pressure. It jumps where the water boils."""
    from CoolProp.CoolProp import PropsSI

    return np.atleast_1d(PropsSI("D", "T", X[:, 0].copy(), "P", X[:, 1].copy(), "Water"))


def co2_density(X):
    """The density of carbon dioxide above its critical pressure, where it falls steeply."""
    from CoolProp.CoolProp import PropsSI

    return np.atleast_1d(PropsSI("D", "T", X[:, 0].copy(), "P", X[:, 1].copy(), "CO2"))


def chip_temperature(X, refined=4):
    """A heat source's temperature, by its place and width, two conductivities and cooling."""
    import skfem
    from skfem.helpers import dot, grad

    mesh, element = skfem.MeshTri().refined(refined), skfem.ElementTriP1()
    inside, edge = skfem.Basis(mesh, element), skfem.FacetBasis(mesh, element)
    halves = [
        skfem.BilinearForm(lambda u, v, w, s=s: ((w.x[0] < 0.5) == s) * dot(grad(u), grad(v)))
        for s in (True, False)
    ]
    left, right = (form.assemble(inside) for form in halves)
    cooling = skfem.BilinearForm(lambda u, v, w: u * v).assemble(edge)

    def solve(x, y, width, k_left, k_right, h):
        def source(v, w):
            return np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / (2 * width**2)) * v

        load = skfem.LinearForm(source).assemble(inside)
        return (
            load
            @ skfem.solve(k_left * left + k_right * right + h * cooling, load)
            / load.sum() ** 2
        )

    return np.array([solve(*x) for x in X])


def wave_height(X):
    """The tutorials' tsunami, on a coarser mesh."""
    return tsunami.max_elevation(X, cell=40.0)
