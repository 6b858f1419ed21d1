from matplotlib.image import imread

from gp_acq import demo


def test_the_demo_prints_falling_errors_and_saves_a_picture(tmp_path, capsys):
    picture = tmp_path / "output" / "piston.png"
    demo.main(sizes=(14, 26), seeds=2, picture=str(picture))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    first, last = ([float(cell) for cell in row] for row in rows if row and row[0].isdigit())
    assert (first[0], last[0]) == (14, 26)
    assert last[1] < first[1] and last[2] < first[2]
    assert imread(picture).std() > 0
