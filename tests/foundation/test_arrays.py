import numpy as np
import pytest

from pipeline.foundation.arrays import stable_order


@pytest.mark.parametrize("size", [0, 1, 500])
@pytest.mark.parametrize("spans", [(3,), (3, 7), (2**61,), (2**40, 3, 2**40)])
def test_stable_order_is_a_stable_sort_whether_or_not_the_keys_fit_one_integer(size, spans):
    rng = np.random.default_rng(0)
    keys = [rng.choice(rng.integers(-span, span, 5), size) for span in spans]
    assert stable_order(*keys).tolist() == np.lexsort(keys[::-1]).tolist()
