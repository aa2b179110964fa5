"""Choosing the solver for a role, and sending it a Pyomo model."""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from pyomo.core import ConcreteModel, Constraint, Objective, Var

from tdopt.checks import one_of
from tdopt.errors import InputError, SolverError, listing
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import time_left
from tdopt.solvers.adapters.restating import restated
from tdopt.solvers.backends import BACKENDS, Backend
from tdopt.solvers.capabilities import ROLES, Needs
from tdopt.solvers.copies import Copies, Expansion
from tdopt.solvers.interrupts import interruptible
from tdopt.solvers.outcome import Outcome
from tdopt.solvers.profile import Choice, Profile
from tdopt.solvers.refusals import NotReady, Unavailable, bad_option, licence_refusal, not_installed
from tdopt.solvers.silence import silenced
from tdopt.solvers.task import Answer, Task

#: Ten times finer than the default tolerance. Objectives are scaled to about 1.
DEFAULT_GAP = 1e-7
DEFAULT_ABSOLUTE_GAP = 1e-9

_BUILT_IN = {"fit": "levenberg", "point": "multistart"}


@dataclass(frozen=True)
class Solver:
    """A backend with the limits and options chosen for it.

    It ``has_stand_in`` if the profile lists a built-in solver after it, and so lets a run go on without it.
    """

    choice: Choice
    has_stand_in: bool = False

    @cached_property
    def backend(self) -> Backend:
        return self.choice.backend

    @property
    def name(self) -> str:
        return self.choice.solver

    @cached_property
    def version(self) -> str:
        """Its version, or that of the package it is bundled in."""
        package = self.backend.package
        if package is None:
            with silenced(), suppress(Unavailable):
                return self._adapter.version(self.backend) or "unknown"
            return "unknown"
        number = _installed_version(package)
        return f"{package} {number}" if package in ("casadi", "pyscipopt") else number

    def check(self) -> None:
        """Raise SolverError if it is missing or unlicensed. Only a doubtful one costs a trial solve."""
        backend = self.backend
        if (backend.package and not find_spec(backend.package)) or (
            backend.executable and not shutil.which(backend.executable)
        ):
            raise not_installed(backend)
        if backend.licence or self.choice.interface == "pyomo":
            self.solve(trial_model())

    def options(
        self,
        time_limit: float | None = None,
        gap: float | None = None,
        absolute_gap: float | None = None,
        nodes: int | None = None,
        warm: bool = False,
    ) -> dict[str, Any]:
        """What the solver is told, under its own names: defaults, then limits, then raw options."""
        choice, names = self.choice, self.backend.limits
        asked = max(DEFAULT_GAP if gap is None else gap, self.backend.least_gap)
        neutral = {
            "time_limit": self._time_limit(time_limit),
            "gap": asked if choice.gap is None else choice.gap,
            "absolute_gap": DEFAULT_ABSOLUTE_GAP if absolute_gap is None else absolute_gap,
            "threads": choice.threads,
            "nodes": min((each for each in (nodes, choice.nodes) if each), default=None),
        }
        limits = {names[key]: limit for key, limit in neutral.items() if key in names and limit is not None}
        overridden = {name.lower() for name in choice.options}
        ours = {**self.backend.defaults, **(self.backend.warm if warm else {}), **limits}
        return {name: ours[name] for name in ours if name.lower() not in overridden} | dict(choice.options)

    def solve(
        self,
        model: ConcreteModel,
        *,
        time_limit: float | None = None,
        gap: float | None = None,
        absolute_gap: float | None = None,
        nodes: int | None = None,
        warm: bool = False,
    ) -> Outcome:
        """Solve ``model`` from its variables' current values, and leave the point found in them.

        ``nodes`` limits a branch and bound. ``warm`` says that the start lies near a local optimum.
        """
        if self.backend.direct:
            raise SolverError(f"{self.name} works on arrays and takes no Pyomo model.")
        seconds = self._time_limit(min(math.inf if time_limit is None else time_limit, time_left()))
        if seconds is not None and seconds <= 0:
            return Outcome("time_limit", None, None, "no time was left")
        outcome = self._attempt(model, self.options(seconds, gap, absolute_gap, nodes, warm), seconds, warm)
        if outcome.termination == "failed":
            may_need_licence = self.backend.licence or self.choice.interface
            if may_need_licence and (refusal := licence_refusal(self.backend, outcome.message)):
                raise refusal
            self._blame_options(outcome.message)
        return outcome

    def objection(self, model: ConcreteModel) -> str | None:
        """Why it is sure to fail on ``model``, if it can tell without a solve."""
        if self.backend.direct or not hasattr(self._adapter, "objection"):
            return None
        with silenced():
            task = Task(model, {}, None)
            return self._adapter.objection(task) if task.variables else None

    @property
    def takes_copies(self) -> bool:
        """Whether it has ``translated`` and ``minimise``, which keep an instance alive between solves."""
        return self.backend.adapter == "casadi_ipopt"

    def translated(
        self, model: ConcreteModel, parameters: Sequence[Any], warm: bool
    ) -> Callable[[Copies], tuple[Array, str | None]]:
        """A model without constraints, translated once for any values of its mutable ``parameters``.

        The function returned gives each copy's local minimum, and why the solver failed if it did.
        """
        variables = list(model.component_data_objects(Var))
        options = self.options(warm=warm)
        translation = self._adapter.Translated(model.objective.expr, variables, parameters, options)
        return partial(self._guarded, translation.minimise)

    def minimise(self, expansion: Expansion, copies: Copies, warm: bool) -> tuple[Array, str | None]:
        """The same for an objective that is computed on arrays."""
        options = self.options(warm=warm)
        return self._guarded(self._adapter.minimise, expansion, copies, options, warm)

    def _guarded(self, minimise: Callable[..., Any], *arguments: Any) -> tuple[Array, str | None]:
        try:
            with silenced(), interruptible():
                return minimise(*arguments)
        except RuntimeError:
            self._blame_options("")
            raise

    @property
    def _adapter(self) -> Any:
        return import_module(f"tdopt.solvers.adapters.{self.backend.adapter}")

    def _time_limit(self, asked: float | None) -> float | None:
        limits = (limit for limit in (asked, self.choice.time_limit) if limit is not None)
        return min((float(limit) for limit in limits if limit < math.inf), default=None)

    def _attempt(
        self, model: ConcreteModel, options: dict[str, Any], seconds: float | None, warm: bool = False
    ) -> Outcome:
        with silenced():
            try:
                task = Task(model, options, seconds, warm)
            except ValueError as error:
                return Outcome("failed", None, None, str(error))
            answer = self._run(task)
            if not self.backend.is_global:
                local = "locally_optimal" if answer.termination == "optimal" else answer.termination
                answer = replace(answer, termination=local, bound=None)
            return task.conclude(answer)

    def _run(self, task: Task) -> Answer:
        try:
            adapter = self._adapter
            if not task.variables:
                return task.settle()
            with interruptible(), restated(task, self.backend.restates):
                return adapter.run(self.backend, task)
        except (SolverError, KeyboardInterrupt):
            task.restore()
            raise
        except ImportError as error:
            raise not_installed(self.backend) from error
        except Exception as error:
            return Answer("failed", message=" ".join(str(error).split())[:500] or type(error).__name__)

    def _blame_options(self, message: str) -> None:
        """Raise SolverError if a trivial model fails with the raw options, and only with them."""

        def fails(solver: Solver) -> bool:
            return solver._attempt(trial_model(), solver.options(), None).termination == "failed"

        if self.choice.options and fails(self) and not fails(Solver(replace(self.choice, options={}))):
            raise bad_option(
                self.backend, f"one of {listing(self.choice.options)}. {message}".strip()
            ) from None


@cache
def _installed_version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def built_in(role: str) -> Solver:
    """tdopt's own solver for the role "fit" or "point", which takes every problem."""
    return Solver(Choice(_BUILT_IN[role]))


def choose(
    profile: Profile, role: str, needs: Needs, objection: Callable[[Solver], str | None] = lambda _: None
) -> Solver:
    """The first of the profile's choices for ``role`` that is capable, is ready and has no ``objection``.

    That gives a clause to follow the solver's name.
    """
    refusals, absences, objectors = [], [], set()
    choices = profile.roles.get(one_of(role, ROLES, "role"), ())
    for place, choice in enumerate(choices):
        # The role "full" starts from the linear program's design, which is kept if the solver fails.
        later = [each.solver for each in choices[place + 1 :]]
        solver = Solver(choice, has_stand_in=role == "full" or _BUILT_IN.get(role) in later)
        if reason := solver.backend.refusal(role, needs):
            refusals.append(reason)
            continue
        try:
            solver.check()
        except Unavailable as absence:
            absences.append(str(absence))
            continue
        if not (reason := objection(solver)):
            return solver
        refusals.append(f"{solver.name} {reason}")
        objectors.add(solver.name)
    if absences:
        raise NotReady("\n".join([f"no solver for the role '{role}' is ready.", *absences]))
    able = [
        name for name, backend in BACKENDS.items() if not (backend.refusal(role, needs) or name in objectors)
    ]
    reasons = "; ".join(refusals) or f"the profile '{profile.name}' names none"
    others = f"These can: {listing(able, most=len(able))}." if able else "No backend can."
    raise InputError(f"no chosen solver can serve the role '{role}' here: {reasons}. {others}")


def trial_model(size: int = 2) -> ConcreteModel:
    """An LP that every backend can solve. Its optimum is 1."""
    model = ConcreteModel()
    model.x = Var(range(size), bounds=(0, 2), initialize=1)
    model.enough = Constraint(expr=sum(model.x.values()) >= 1)
    model.cost = Objective(expr=sum((index + 1) * x for index, x in model.x.items()))
    return model
