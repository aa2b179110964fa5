"""What a subproblem needs, what a solver can do, and why the two may not meet."""

from dataclasses import dataclass
from typing import Literal

from tdopt.errors import listing

ROLES = ("weights", "fit", "point", "full", "proof")

Degree = Literal["linear", "quadratic", "nonlinear"]
DEGREES: tuple[Degree, ...] = ("linear", "quadratic", "nonlinear")


@dataclass(frozen=True)
class Needs:
    """The kind of model that a role sends to its solver."""

    degree: Degree = "nonlinear"  # "quadratic" is a convex QP with linear constraints
    functions: frozenset[str] = frozenset()  # as formulas name them, and "power" for a variable to a variable
    integer: bool = False
    equations: bool = False  # unbounded states tied by equalities, as on an ODE's mesh
    black_box: bool = False  # no Pyomo form exists
    finite: bool = False  # the space can be listed


@dataclass(frozen=True)
class Capabilities:
    """The models that a solver takes. One that closes every LP it takes counts as global."""

    degree: Degree = "nonlinear"
    is_global: bool = False
    functions: frozenset[str] | None = None  # None stands for all
    integer: bool = False
    integer_quadratic: bool = True  # whether ``integer`` holds beyond linear models
    equations: bool = True
    black_box: bool = False
    finite_only: bool = False
    roles: tuple[str, ...] = ROLES

    @property
    def served_roles(self) -> tuple[str, ...]:
        """The roles it can serve on some problem."""
        return tuple(role for role in self.roles if role != "proof" or self.is_global)

    def refusal(self, role: str, needs: Needs) -> str | None:
        """Why it cannot serve ``role``, to follow the solver's name. None if it can."""
        if role not in self.roles:
            return f"serves only {listing(self.roles)}"
        if role not in self.served_roles:
            return "is a local solver, and a proof needs a global one"
        if needs.black_box and not self.black_box:
            return "needs a Pyomo model, and a black-box model has none"
        if self.finite_only and not needs.finite:
            return "needs a space that can be listed"
        if DEGREES.index(needs.degree) > DEGREES.index(self.degree):
            taken = "linear" if self.degree == "linear" else "linear and convex quadratic"
            return f"takes only {taken} models, and this one is {needs.degree}"
        if self.functions is not None and (unknown := needs.functions - self.functions):
            return f"cannot handle {listing(sorted(unknown))}"
        if needs.equations and not self.equations:
            return "needs bounds on every variable, and this model's states have none"
        if needs.integer and not self._copes_with_integers(needs.degree):
            return f"takes no integer variables in a {needs.degree} model"
        return None

    def _copes_with_integers(self, degree: Degree) -> bool:
        fixed_by_caller = self.degree == "nonlinear" and not self.is_global
        return fixed_by_caller or (self.integer and (degree == "linear" or self.integer_quadratic))
