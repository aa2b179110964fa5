"""Seeded properties: units and order do not matter, and the bounds hold a closed form."""

import numpy as np
import pytest
from pytest import approx

import tdopt
from tests.methods.problems import columns, pair, polynomial


def inhibition(scales, order):
    """Two factors, three parameters and two responses, each in units of its own, listed in ``order``."""
    s, i, v, k, j, y = scales
    rate = f"(V/{v})*(S/{s})/((K/{k} + S/{s})*(1 + (I/{i})/(J/{j})))"
    truth = f"10*(S/{s})/(4.36*(1 + I/{i}/2.58) + S/{s})"

    def listed(entries):
        return dict(list(entries.items())[::order])

    return pair(
        listed({"S": (0, 30 * s), "I": (0, 40 * i)}),
        {"rate": f"{y}*{truth}", "bound": f"{y}*(S/{s})/(4.36 + S/{s})"},
        listed({"rate": f"{y}*{rate}", "bound": f"{y}*(S/{s})/(K/{k} + S/{s})"}),
        listed({"V": (0.001 * v, 100 * v), "K": (0.001 * k, 18 * k), "J": (0.001 * j, 18 * j)}),
    )


def in_plain_units(result, scales):
    s, i, weights = columns(result, "S", "I")
    table = np.column_stack([s / scales[0], i / scales[1], weights])
    return table[np.lexsort(table[:, :2].round(1).T)]


@pytest.fixture(scope="module")
def plain():
    return tdopt.solve(inhibition([1] * 6, 1), proof=False)


@pytest.mark.parametrize("seed", range(8))
def test_the_design_does_not_depend_on_units_or_order(seed, plain):
    random = np.random.default_rng(seed)
    scales = (10.0 ** (random.choice([-9, 9], 6) if seed < 4 else random.uniform(-9, 9, 6))).tolist()
    method = "2-adapt-md" if seed == 3 else "auto"
    result = tdopt.solve(inhibition(scales, (-1) ** seed), method=method, proof=seed == 0, proof_time=120)
    assert result.converged
    assert result.value / scales[5] ** 2 == approx(plain.value, rel=2e-6)
    assert in_plain_units(result, scales) == approx(in_plain_units(plain, [1, 1]), rel=1e-2, abs=2e-3)
    assert seed or result.proof.efficiency >= 0.9999


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_an_ode_design_does_not_depend_on_units(scale):
    def decay(c):
        keys = {"time": "t", "initial": {"y": c}}
        truth = tdopt.ODEModel({"y": f"-y^2/{c * c}"}, **keys)
        rival = tdopt.ODEModel({"y": "-k*y"}, {"k": (0.01 / c, 10 / c)}, **keys)
        return tdopt.solve(tdopt.Problem({"t": (0, 5 * c)}, {"truth": truth, "rival": rival}))

    plain, scaled = decay(1), decay(scale)
    assert scaled.value / scale**2 == approx(plain.value, rel=2e-6)
    assert columns(scaled, "t")[0] / scale == approx(columns(plain, "t")[0], rel=2e-3)


def test_the_same_input_gives_the_same_output(plain):
    again = tdopt.solve(inhibition([1] * 6, 1), proof=False)
    assert (again.design, again.value, again.upper_bound, again.fits) == (
        plain.design,
        plain.value,
        plain.upper_bound,
        plain.fits,
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_bounds_hold_the_closed_form_for_polynomials(seed):
    n = 2 + seed % 7
    b = np.random.default_rng(seed).choice([0, 0.3, 0.8, 1]) * n * np.tan(np.pi / (2 * n)) ** 2
    optimum = (1 + b / n) ** (2 * n) / 4 ** (n - 1)
    result = tdopt.solve(pair({"x": (-1, 1)}, f"x^{n} + {b}*x^{n - 1}", *polynomial(n - 2)), proof_time=120)
    assert result.value <= optimum * (1 + 1e-11) and optimum <= result.upper_bound * (1 + 1e-8)
    assert result.efficiency >= 1 - 1e-6
    assert result.proof.lower_bound <= optimum <= result.proof.upper_bound
    assert (result.proof.lower_by, result.proof.efficiency >= 0.9999) == ("convexity", True)
