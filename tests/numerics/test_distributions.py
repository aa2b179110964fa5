import numpy as np
import pytest
from scipy import stats

from tdopt.numerics.distributions import chi_squared_tail, critical_value, f_tail, noncentral_tail

FREEDOMS = [1, 2, 3, 7, 40, 999, 30_000]
TAILS = [0.999, 0.9, 0.5, 0.05, 1e-4, 1e-9]


@pytest.mark.parametrize("freedom", FREEDOMS)
def test_tails_agree_with_scipy(freedom):
    for tail in TAILS:
        x = stats.chi2.isf(tail, freedom)
        assert chi_squared_tail(x, freedom) == pytest.approx(tail, rel=1e-8)
        assert critical_value(tail, freedom) == pytest.approx(x, rel=1e-5)
        shifts = np.array([1e-6, 0.5, 10, 300, 1e5])
        assert noncentral_tail(x, freedom, shifts) == pytest.approx(
            stats.ncx2.sf(x, freedom, shifts), abs=1e-8
        )
        for lower in FREEDOMS:
            ratio = stats.f.isf(tail, freedom, lower)
            assert f_tail(ratio, freedom, lower) == pytest.approx(stats.f.sf(ratio, freedom, lower), rel=1e-7)


def test_the_ends():
    assert [chi_squared_tail(x, 3) for x in (0, 1e300, np.inf)] == [1, 0, 0]
    assert [f_tail(x, 3, 5) for x in (0, np.inf)] == [1, 0]
    assert noncentral_tail(critical_value(0.05, 2), 2, np.array([0, np.inf])) == pytest.approx([0.05, 1])
