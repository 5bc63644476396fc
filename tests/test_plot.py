import dataclasses

import numpy as np
import pytest

import jaxdoa
from jaxdoa import plot
from jaxdoa.search.region import Region
from tests import captures, reference


def test_each_methods_curve_peaks_at_the_sources():
    methods = ["bartlett", "capon", "music", "phase2"]
    covariance = reference.exact(reference.LINE, [-30, 25], 100.0)
    (axes,) = plot.plot_spectra(covariance, jaxdoa.ula(8), 2, methods).axes
    assert [line.get_label() for line in axes.lines] == methods
    for angles, levels in (line.get_data() for line in axes.lines):
        assert abs(angles[levels.argmax()] - np.array([-30, 25])).min() < 1.5


def test_spectra_and_tracks_show_their_errors(tmp_path):
    np.save(tmp_path / "a.npy", captures.baseband())
    found = jaxdoa.estimate_recording(tmp_path / "a.npy", "ula:8", 2)
    figure = plot.plot_spectrum(found, "$x_{$")
    assert all("±" in text.get_text() for text in figure.axes[0].texts)
    plot.save_figure(figure, tmp_path / "a.svg")
    track = jaxdoa.estimate_recording(tmp_path / "a.npy", "ula:8", 2, window="100samples")
    (bars,) = plot.plot_bearings(track).axes[0].collections
    heights = [top[1] - bottom[1] for bottom, top in bars.get_segments()]
    np.testing.assert_allclose(heights, 2 * track.std.ravel())
    for draw, given in (
        (plot.plot_sky, found),
        (plot.plot_bearings, found),
        (plot.plot_spectrum, track),
    ):
        with pytest.raises(ValueError, match=r"plot_|window="):
            draw(given)


@pytest.mark.parametrize("slowness", [None, 4.0])
def test_a_compass_plot_has_compass_axes(slowness):
    def spectrum(points):
        azimuths = points[..., 0] if slowness else points
        return 1.01 + np.cos(np.deg2rad(azimuths - 199))

    layout = jaxdoa.uca(5, 0.3).layout
    required = (x for x in dataclasses.fields(jaxdoa.Bearings) if x.default is dataclasses.MISSING)
    fields = dict.fromkeys(field.name for field in required)
    fields |= {"angles": np.array([199.0]), "std": np.ones(1), "status": np.array(0)}
    fields |= {"slowness": np.array([3.0]), "slowness_std": np.ones(1)} if slowness else {}
    region = Region(layout, (0, 360), None, None if slowness else 0, (), slowness)
    found = jaxdoa.Bearings(**fields | {"region": region, "spectrum": spectrum})
    axes = plot.plot_spectrum(found, compass=True).axes[0]
    assert "Bearing" in axes.get_xlabel()
    if slowness:
        assert axes.get_theta_direction() == -1 and axes.get_theta_offset() == np.pi / 2
        (mesh,) = axes.collections
        along, levels = np.rad2deg(mesh.get_coordinates()[0, :, 0]), mesh.get_array()[0]
    else:
        along, levels = axes.lines[0].get_data()
    assert along[levels.argmax()] == pytest.approx(251, abs=0.5)
