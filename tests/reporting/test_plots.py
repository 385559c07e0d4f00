import numpy as np
import pytest
from PIL import Image

from benchmarks.figures import save_png
from softq_torch.reporting import plots


def drawn(groups, **options):
    figure, (axes,) = plots.new_figure()
    plots.draw_curves(axes, groups, **options)
    return figure, axes


def test_seeds_are_interpolated_and_one_that_ends_early_keeps_its_last_value():
    _, axes = drawn({"a": [([0, 4], [0, 4]), ([2, 3, 8], [10, 10, 20])]})
    solid, dotted = axes.lines
    assert solid.get_xydata().tolist() == [[2, (2 + 10) / 2], [3, (3 + 10) / 2], [4, (4 + 12) / 2]]
    assert dotted.get_xydata()[-1].tolist() == [8, (4 + 20) / 2]
    assert dotted.get_linestyle() == ":"
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 8, 1]) == {4, 20}


def test_a_long_curve_on_a_log_axis_keeps_its_early_points():
    x = np.arange(10_001)
    _, axes = drawn({"a": [(x, x)]}, log_x=True, log_y=True)
    grid = axes.lines[0].get_xdata()
    assert (grid[0], grid[-1]) == (1, 10_000)
    assert np.median(grid) == pytest.approx(100, rel=0.1)


def test_an_empty_group_keeps_its_colour():
    _, axes = drawn({"a": [], "b": [([], []), ([1], [1])]})
    assert [line.get_color() for line in axes.lines] == [plots.COLORS[1]]


def test_names_are_drawn_as_they_are(tmp_path):
    name = r"_a $\nonsense{$"  # Matplotlib hides the first part, and fails on the second
    figure, _ = drawn({name: [([1, 2], [1, 2])]}, title=name, x_label=name, y_label=name)
    plots.add_legend(figure)
    save_png(figure, tmp_path / "curves.png")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [name]
    with Image.open(tmp_path / "curves.png") as image:
        assert image.mode == "P"


def test_a_curve_of_unequal_parts_is_refused():
    with pytest.raises(ValueError, match="one y for each x"):
        drawn({"a": [([1, 2], [1])]})
