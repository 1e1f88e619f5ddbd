import numpy as np
import pytest

from gpuamea.models.bath import AuxiliaryBath


@pytest.mark.parametrize("distance", [0, 1e-12, 1e-8, 1e-4, 1])
def test_the_hybridization_is_accurate_near_an_exceptional_point(distance):
    energy = (0.5 + distance) * np.array([[0, 1j], [-1j, 0]])
    loss, gain = np.array([[1.25, 0.1j], [-0.1j, 0.2]]), np.array([[0.25, -0.1j], [0.1j, 0.3]])
    coupling, omega = np.array([0.6, 0.3 + 0.4j]), np.linspace(-3, 3, 13)
    retarded = np.linalg.inv(omega[:, None, None] * np.eye(2) - energy + 1j * (loss + gain))
    keldysh = 2j * retarded @ (gain - loss) @ retarded.conj().mT
    expected = coupling.conj() @ np.array([retarded, keldysh]) @ coupling
    found = AuxiliaryBath(2, 0.0, energy, coupling, loss, gain).hybridization(omega)
    assert np.array(found) == pytest.approx(expected, abs=1e-11)
