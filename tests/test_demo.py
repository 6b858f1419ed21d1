import numpy as np
import pytest
from matplotlib.image import imread
from scipy.optimize import brentq, minimize_scalar

from gp_acq import demo


def test_the_demo_prints_falling_errors_and_saves_a_picture(tmp_path, capsys):
    picture = tmp_path / "output" / "demo.png"
    demo.main(sizes=(14, 26), seeds=1, picture=str(picture))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    first, last = ([float(cell) for cell in row] for row in rows if row and row[0].isdigit())
    assert (first[0], last[0]) == (14, 26)
    assert last[1] < first[1] and last[2] < first[2]
    assert imread(picture).std() > 0


@pytest.mark.parametrize("cell", [*demo.CELL.bounds.numpy(), *demo.CELL.sample(3, seed=0).numpy()])
def test_the_cell_s_power_is_the_peak_of_the_implicit_diode_equation(cell):
    short_circuit, saturation, ideality, series, parallel = cell

    def light(voltage, current):
        inner = voltage + current * series
        return current + saturation * np.expm1(inner / ideality / 0.02585) + inner / parallel

    def current(voltage):
        return brentq(lambda i: light(voltage, i) - light(0, short_circuit), -10, 1)

    best = minimize_scalar(lambda voltage: -voltage * current(voltage), bounds=(0, 1.2))
    assert demo.peak_power(cell[None])[0] == pytest.approx(-1000 * best.fun, rel=1e-7)
