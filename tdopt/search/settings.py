"""The settings of a run, as a profile or the caller gives them."""

from dataclasses import dataclass, fields, replace
from typing import Any

from tdopt.checks import assign, count, number, one_of, positive
from tdopt.errors import InputError, within


@dataclass(frozen=True)
class Settings:
    """How a problem is to be solved. The comments give each setting's symbol in the paper."""

    method: str = "auto"
    tolerance: float = 1e-6  # ε, relative to the value
    absolute_tolerance: float | None = None  # ε as the paper has it; replaces `tolerance`
    max_iterations: int | None = None  # n_maxiter; each method has its own default
    starts: int = 9  # n_θ
    regulariser: float = 1e-8  # λ
    inner_tolerance: float | None = None  # ε_SIP, relative or absolute like ε, which is its default
    inner_max_iterations: int = 20  # n_maxiter.SIP
    time_limit: float | None = None
    proof: bool = True
    proof_time: float = 5.0
    screening: bool = True  # whether a named solver may skip Sobol starts that promise nothing new

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            with within(name):
                if name == "method" or (value is None and field.default is None):
                    continue
                if name in ("proof", "screening"):
                    if not isinstance(value, bool):
                        raise InputError(f"{name} must be true or false, not {value!r}.")
                elif name == "regulariser":
                    if number(value, name) < 0:
                        raise InputError(f"regulariser must be 0 or more, not {value:g}.")
                elif name == "starts" or name.endswith("iterations"):
                    assign(self, **{name: count(value, name, 1_000_000, least=0 if name == "starts" else 1)})
                elif positive(value, name.replace("_", " ")) >= 1 and name == "tolerance":
                    raise InputError(f"tolerance is relative and must be below 1, not {value:g}.")

    def updated(self, **changes: Any) -> "Settings":
        """These settings with ``changes``. A relative tolerance displaces an absolute one."""
        for name in changes:
            with within(name):
                one_of(name, [field.name for field in fields(self)], "setting")
        if "tolerance" in changes and "absolute_tolerance" not in changes and self.absolute_tolerance:
            changes = {"absolute_tolerance": None, "inner_tolerance": None, **changes}
        return replace(self, **changes)

    def slack(self, value: float) -> float:
        """How far the bounds may lie apart around ``value``."""
        return self.absolute_tolerance or self.tolerance * value

    def inner_slack(self, value: float) -> float:
        """The same for DISC-MD inside 2-ADAPT-MD."""
        if self.inner_tolerance is None:
            return self.slack(value)
        return self.inner_tolerance * (1 if self.absolute_tolerance else value)
