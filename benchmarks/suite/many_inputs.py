"""Random-field PDEs and other people's engineering models, with 8 to 40 inputs."""

from functools import cache

import numpy as np

from benchmarks.suite.simulators import sunlight


@cache
def _square(vector=False, refined=4):
    import skfem

    element = skfem.ElementTriP1()
    element = skfem.ElementVector(element) if vector else element
    return skfem.Basis(skfem.MeshTri().refined(refined), element)


def _field(z, points, decay):
    """A cosine series on the unit square, whose terms have the coefficients z and shrink."""
    waves = sorted(np.ndindex(8, 8), key=lambda k: k[0] ** 2 + k[1] ** 2)[: len(z)]
    return sum(
        c
        * np.cos(np.pi * i * points[0])
        * np.cos(np.pi * j * points[1])
        / np.hypot(1, (i + j) / 2) ** decay
        for c, (i, j) in zip(z, waves, strict=True)
    )


def _stiffness(conductivity, refined=4):
    import skfem
    from skfem.helpers import dot, grad

    form = skfem.BilinearForm(lambda u, v, w: conductivity(w.x) * dot(grad(u), grad(v)))
    return form.assemble(_square(refined=refined))


def _mass(refined=4):
    import skfem

    return skfem.BilinearForm(lambda u, v, w: u * v).assemble(_square(refined=refined))


def _solved(matrix, load, fixed, values=None):
    import skfem

    return skfem.solve(*skfem.condense(matrix, load, x=values, D=fixed))


def aquifer_flow(X, refined=4):
    """The flow between two sides of an aquifer, by the terms of its log conductivity."""
    x = _square(refined=refined).doflocs[0]
    ends = np.flatnonzero((x == 0) | (x == 1))

    def solve(z):
        matrix = _stiffness(lambda points: np.exp(_field(z, points, 1.5)), refined)
        head = _solved(matrix, 0 * x, ends, 1 - x)
        return head @ matrix @ head

    return np.array([solve(z) for z in X])


def aquifer_head(X):
    """The head at one well of such an aquifer, under even rain."""
    x, y = _square().doflocs
    well, rain = np.hypot(x - 0.3, y - 0.6).argmin(), _mass() @ np.ones(len(x))

    def solve(z):
        matrix = _stiffness(lambda points: np.exp(_field(z, points, 1.5)))
        return _solved(matrix, rain, np.flatnonzero((x == 0) | (y == 0)))[well]

    return np.array([solve(z) for z in X])


def membrane_pitch(X, refined=4):
    """A drum's lowest frequency, by the terms of its log stiffness."""
    from scipy.sparse.linalg import eigsh

    basis = _square(refined=refined)
    inside = basis.complement_dofs(basis.get_dofs())
    mass = _mass(refined)[inside][:, inside]

    def solve(z):
        matrix = _stiffness(lambda points: np.exp(_field(z, points, 1.0)), refined)
        matrix = matrix[inside][:, inside]
        return eigsh(matrix, 1, mass, sigma=0, v0=np.ones(len(inside)))[0][0] ** 0.5

    return np.array([solve(z) for z in X])


def hot_spot(X):
    """The highest temperature in a heated plate, by the conductivities of its 3 x 3 tiles."""
    heat, edge = _mass() @ np.ones(_square().N), _square().get_dofs()

    def solve(tiles):
        matrix = _stiffness(lambda points: tiles.reshape(3, 3)[*(3 * points).astype(int)])
        return _solved(matrix, heat, edge).max()

    return np.array([solve(tiles) for tiles in X])


def bracket_sag(X, refined=4):
    """A bracket's deflection, by Poisson's ratio, the load's angle and terms of its stiffness."""
    import skfem
    from skfem.helpers import ddot, sym_grad, trace

    basis = _square(True, refined)
    wall = basis.get_dofs(lambda points: points[0] == 0)
    corner = basis.nodal_dofs[:, basis.mesh.p.sum(0).argmax()]

    def solve(poisson, angle, *z):
        def energy(u, v, w):
            a, b = sym_grad(u), sym_grad(v)
            strain = (1 - poisson) * ddot(a, b) + poisson * trace(a) * trace(b)
            return w.young * strain / (1 - poisson**2)

        young = np.exp(_field(z, basis.global_coordinates().value, 1.5))
        load = np.zeros(basis.N)
        load[corner] = np.cos(angle), np.sin(angle)
        matrix = skfem.BilinearForm(energy).assemble(basis, young=young)
        return np.linalg.norm(_solved(matrix, load, wall)[corner])

    return np.array([solve(*x) for x in X])


def plume(X):
    """A pollutant's level downstream, by the source's place and the terms of the cross flow."""
    import skfem
    from skfem.helpers import grad

    basis = _square()
    (x, y), diffusion, mass = basis.doflocs, _stiffness(lambda points: 0.04), _mass()
    station = np.hypot(x - 0.8, y - 0.5).argmin()

    def solve(place, *z):
        across = 0.4 * _field(z, basis.global_coordinates().value, 1.5)
        drift = skfem.BilinearForm(lambda u, v, w: (grad(u)[0] + across * grad(u)[1]) * v)
        source = mass @ np.exp(-((x - 0.2) ** 2 + (y - place) ** 2) / 0.02)
        return _solved(diffusion + drift.assemble(basis), source, np.flatnonzero(x == 0))[station]

    return np.array([solve(*row) for row in X])


def shaft_frequency(X):
    """SMT's torsional vibration of three shafts and two discs."""
    from smt.problems import TorsionVibration

    problem = TorsionVibration(ndim=15)
    lower, upper = problem.xlimits.T
    return problem(lower + (upper - lower) * X)[:, 0]


def solar_plant(X):
    """A day's energy from a solar plant, by its site, weather, module and inverter."""
    from pvlib import inverter, pvsystem, temperature

    latitude, day, *panel, air, wind, loss, cooling, rating, efficiency = X.T[:, :, None]
    light = sunlight(latitude, day, np.arange(3.1, 21, 0.25), *panel)
    direct = pvsystem.pvwatts_dc(light, temperature.faiman(light, air, wind, cooling), 1.0, -loss)
    return rating[:, 0] * inverter.pvwatts(direct / rating, 1.0, efficiency).sum(1) / 4


def steam_cycle(X):
    """A reheat Rankine cycle's work, by pressures, temperatures, efficiencies and losses."""
    from CoolProp.CoolProp import PropsSI

    def of(name, *state):
        return np.atleast_1d(PropsSI(name, *state, "Water"))

    def expanded(temperature, before, after, efficiency):
        inlet, entropy = (of(name, "T", temperature, "P", before) for name in "HS")
        return efficiency * (inlet - of("H", "P", after, "S", entropy))

    high, share, low, first, second, upper, lower, pump, drop, bleed = X.T.copy()
    work = expanded(first, high, share * high, upper)
    work += (1 - bleed) * expanded(second, (1 - drop) * share * high, low, lower)
    return work - (high - low) / of("D", "P", low, "Q", 0) / pump
