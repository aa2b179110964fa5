"""Pyomo models in the conventions of parmest and Pyomo.DoE, for several test files."""

import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from pyomo.dae import ContinuousSet, DerivativeVar

STIRRED_TANK = {
    "define": {"a": "2*sv*caf/(sv + k1 + sqrt((sv + k1)^2 + 8*k3*sv*caf))", "b": "k1*a/(sv + k2)"},
    "responses": {"ca": "a", "cb": "b", "cc": "k2*b/sv", "cd": "k3*a^2/sv"},
    "parameters": {"k1": 5 / 6, "k2": 5 / 3, "k3": 1 / 6000},
}


def rooney_biegler(sd=None):
    return RooneyBieglerExperiment({"hour": 1.0, "y": 8.3}, measure_error=sd)


def stirred_tank():
    row = {"sv": 1.05, "caf": 10000.0, "ca": 3458.4, "cb": 1060.8, "cc": 1683.9, "cd": 1898.5}
    return ReactorDesignExperiment(pd.DataFrame([row]), 0)


def labelled(model, **suffixes):
    for name, entries in suffixes.items():
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
        model.component(name).update(entries)
    return model


class BatchReactor:
    """A -> B -> C, the first step of the given order, measured at the time ``tf``."""

    def __init__(self, order, elements=None):
        self.order, self.elements = order, elements

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.tf, m.k1, m.k2 = pyo.Var(initialize=1), pyo.Var(initialize=0.7), pyo.Var(initialize=0.2)
        m.A, m.B = pyo.Var(m.t, within=pyo.NonNegativeReals), pyo.Var(m.t, within=pyo.NonNegativeReals)
        m.rate = pyo.Var(m.t)
        m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
        m.kinetics = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.k1 * m.A[t] ** self.order)
        m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.tf * m.rate[t])
        m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.tf * (m.rate[t] - m.k2 * m.B[t]))
        m.A[0].fix(1)
        m.B[0].fix(0)
        if self.elements:
            pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=self.elements, ncp=5)
        return labelled(
            m,
            experiment_inputs=[(m.tf, None)],
            experiment_outputs=[(m.A[1], None), (m.B[1], None)],
            measurement_error=[(m.A[1], 0.02), (m.B[1], 0.01)],
            unknown_parameters=[(k, pyo.value(k)) for k in (m.k1, m.k2)],
        )
