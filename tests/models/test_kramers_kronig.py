import numpy as np
import pytest
from scipy.integrate import quad

from gpuamea.models.leads.kramers_kronig import KramersKronig


@pytest.mark.parametrize("panels", [1, 2, 7, 60])
def test_lines_with_steps_between_them_meet_scipys_principal_value(panels):
    random = np.random.default_rng(panels)
    edges = np.cumsum(10 ** random.uniform(-3, 0, panels + 1))
    middles = (edges[1:] + edges[:-1]) / 2
    means, slopes = random.uniform(0, 1, panels), random.normal(size=panels) / np.diff(edges)

    def integral(panel, omega):
        def line(x):
            return means[panel] + slopes[panel] * (x - middles[panel])

        return -quad(line, *edges[panel : panel + 2], weight="cauchy", wvar=omega, epsabs=1e-12)[0]

    omega = edges[0] + np.ptp(edges) * np.append(random.uniform(-2, 3, 20), [-1e3, 1e6])
    expected = [sum(integral(k, point) for k in range(panels)) / np.pi for point in omega]
    assert KramersKronig(edges, means, slopes)(omega) == pytest.approx(expected, abs=1e-9)


def test_a_flat_band_on_many_frequencies_and_at_its_edges():
    edges, omega = np.linspace(-1, 1, 1001), np.linspace(-5, 5, 10_000)
    real_part = KramersKronig(edges, np.ones(1000), np.zeros(1000))
    for points in (omega, edges[1:-1], omega[:0]):
        expected = np.log(np.abs((points + 1) / (points - 1))) / np.pi
        assert real_part(points) == pytest.approx(expected, abs=1e-10)
    assert np.isfinite(real_part(edges[[0, -1]])).all()
