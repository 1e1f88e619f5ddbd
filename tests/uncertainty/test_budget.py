import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

from gpuamea.uncertainty.budget import _largest_within


@pytest.mark.parametrize("reach", [0, 1, 2, 3, 6, 7, 8, 29, 50])
def test_the_running_maximum_is_scipys(reach):
    values = np.random.default_rng(reach).normal(size=(2, 3, 40))
    assert np.array_equal(_largest_within(values, reach), maximum_filter1d(values, 1 + 2 * reach))
