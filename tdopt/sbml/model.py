"""A model given by an SBML file."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

from tdopt import limits
from tdopt.checks import named
from tdopt.errors import InputError, within
from tdopt.formulas.definitions import Definitions, Outputs, Rules
from tdopt.problem.models.base import BaseModel
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.models.parameters import Parameter
from tdopt.problem.models.prior import Prior
from tdopt.problem.space import Space
from tdopt.sbml.content import read_content
from tdopt.sbml.joining import Entries, Joined


class SBMLModel(ODEModel):
    """The differential equations in an SBML file of level 2 or 3, measured at the factor ``time``.

    A factor, a parameter or a definition that has the id of an SBML symbol sets that symbol, or its initial
    value if it changes. All other symbols keep the file's values. In a formula, an id means what it means in
    SBML's own mathematics. ``responses`` default to the species that change. The other arguments are those
    of ``ODEModel``, which this model is once it stands in a ``Problem``.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        parameters: Mapping[str, Any] | None = None,
        *,
        time: str,
        responses: Rules | None = None,
        define: Mapping[str, Any] | None = None,
        prior: Any = None,
        doses: Sequence[Mapping[str, Any]] | None = None,
        steady_state: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"needs the path of an SBML file, not {path!r}.", ("sbml",))
        self.path, self.time = os.fspath(path), time
        with within("sbml"):
            self._content = read_content(self.path)
        #: The SBML file, and those of its submodels.
        self.files = self._content.files
        with within("prior"):
            prior = prior if prior is None or isinstance(prior, Prior) else Prior(prior)
        with within("parameters"):
            given = named({} if parameters is None else parameters, "parameters")
        with within("define"):
            define = named({} if define is None else define, "define")
        uncertain = [name for name in prior.names if name in self._content.kinds] if prior else []
        self._given = {name: self._file_parameter(name) for name in uncertain} | given
        if len(self._given) > limits.PARAMETERS:
            # A constant need not be a parameter, and so does not count against their limit.
            kept = {*(prior.names if prior else ()), *(steady_state or ())}
            constants = {n: e for n, e in given.items() if isinstance(e, int | float) and n not in kept}
            self._given = {name: entry for name, entry in self._given.items() if name not in constants}
            define = constants | define
        self._entries = Entries(time, responses, define, doses, steady_state)
        BaseModel.__init__(self, self._given, prior)
        self.parameters = {name: self._with_file_value(name, p) for name, p in self.parameters.items()}
        self._factors: tuple[Any, ...] | None = None

    def for_space(self, space: Space) -> Self:
        """This model as ordinary differential equations, in which the factors of ``space`` set their ids."""
        factors = (space.names, tuple(space.switches))
        if factors == self._factors:
            return self
        self._check_time(space)
        parameters = {name: self.parameters.get(name, entry) for name, entry in self._given.items()}
        joined = Joined(self._content, self._entries, space, parameters)
        model = copy(self)
        ODEModel.__init__(model, parameters=parameters | joined.parameters, prior=self.prior, **joined.ode)
        model._factors, model.unused_factors = factors, joined.unused_factors
        return model

    def equations(self) -> list[tuple[str, str]]:
        """The file's name, and what the user added to it."""
        entries = self._entries
        lines = [("SBML file", self.path), *Definitions(entries.define).written().items()]
        if entries.responses is not None:
            lines += Outputs(entries.responses, lambda name: ("responses", name)).written().items()
        lines += [
            ("dose", ", ".join(f"{key} {value}" for key, value in dose.items()))
            for dose in entries.doses or ()
        ]
        return lines + [
            (f"{name} at rest", str(value)) for name, value in (entries.steady_state or {}).items()
        ]

    def _file_parameter(self, name: str) -> Parameter:
        value = self._content.initial.get(name)
        return Parameter(value if isinstance(value, float) else None)

    def _with_file_value(self, name: str, parameter: Parameter) -> Parameter:
        """A parameter that has only bounds takes the file's value, if that lies within them."""
        value, bounds = self._file_parameter(name).value, parameter.bounds
        if parameter.value is None and value is not None and bounds and bounds[0] <= value <= bounds[1]:
            return Parameter(value, bounds)
        return parameter
