"""The table of backends: what each can do, how it is reached, and what it calls its options."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tdopt.solvers.capabilities import Capabilities, Needs


@dataclass(frozen=True)
class Backend:
    """One solver. A direct one works on arrays, and has no adapter and no use for a Pyomo model."""

    name: str
    capabilities: Capabilities
    adapter: str | None = None  # a module of tdopt.solvers.adapters
    target: str = ""  # what the adapter calls the solver
    persistent: str = ""  # and its interface that keeps a linear program between solves
    package: str | None = None  # the Python package that holds it
    executable: str | None = None  # or else the program
    install: str = ""
    licence: str = ""  # how to get one, if one is needed
    limits: Mapping[str, str] = field(default_factory=dict)  # its names for time, gaps, threads and nodes
    defaults: Mapping[str, Any] = field(default_factory=dict)
    warm: Mapping[str, Any] = field(default_factory=dict)  # its options for a start near a local optimum
    restates: tuple[str, ...] = ()  # functions that it takes only when written through exp and log
    least_gap: float = 0.0  # tdopt itself asks for no smaller gap
    batched: bool = False  # it solves all starts of a fit at once, on arrays

    @property
    def is_global(self) -> bool:
        return self.capabilities.is_global

    @property
    def integer(self) -> bool:
        return self.capabilities.integer

    @property
    def direct(self) -> bool:
        return self.adapter is None

    def refusal(self, role: str, needs: Needs) -> str | None:
        """Why it cannot serve ``role``, as a clause that opens with its name. None if it can."""
        reason = self.capabilities.refusal(role, needs)
        return reason and f"{self.name} {reason}"

    def allowed_gap(self, options: Mapping[str, Any], objective: float) -> float:
        """How far from the optimum these options of its own let it stop, at ``objective``."""
        lower = {name.lower(): setting for name, setting in options.items()}
        relative, absolute = (
            lower.get(self.limits.get(key, "").lower(), 0) for key in ("gap", "absolute_gap")
        )
        # Some solvers divide the gap by the bound, which may be the larger of the two.
        return max(float(absolute), float(relative) * abs(objective) / max(1 - float(relative), 1e-9))


_HYPERBOLIC = ("sinh", "cosh", "tanh")


def _functions(others: str) -> frozenset[str]:
    """Those that every nonlinear solver takes, if need be restated, and ``others``."""
    return frozenset(("exp", "log", "log10", "sqrt", *_HYPERBOLIC, *others.split()))


#: What a file in AMPL's format can hold.
AMPL_FUNCTIONS = _functions("power abs sin cos tan asin acos atan asinh acosh atanh floor ceil if")


def _global(functions: str, **others: Any) -> Capabilities:
    return Capabilities(is_global=True, functions=_functions(functions), integer=True, **others)


def _direct(role: str, finite_only: bool = False) -> Capabilities:
    return Capabilities(roles=(role,), black_box=True, integer=role == "point", finite_only=finite_only)


def _limits(
    time: str, gap: str = "", absolute_gap: str = "", threads: str = "", nodes: str = ""
) -> dict[str, str]:
    names = {"time_limit": time, "gap": gap, "absolute_gap": absolute_gap, "threads": threads, "nodes": nodes}
    return {neutral: own for neutral, own in names.items() if own}


_LINEAR = Capabilities("linear", is_global=True, integer=True)

_ROWS = (
    Backend(
        "highs",
        Capabilities("quadratic", is_global=True, integer=True, integer_quadratic=False),
        adapter="contrib",
        target="highs:Highs",
        package="highspy",
        install="pip install highspy",
        limits=_limits("time_limit", "mip_rel_gap", "mip_abs_gap", "threads"),
        defaults={
            "output_flag": False,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "mip_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
        },
    ),
    Backend(
        "glpk",
        _LINEAR,
        adapter="legacy",
        target="glpk",
        executable="glpsol",
        install="apt install glpk-utils, brew install glpk or conda install -c conda-forge glpk",
        limits=_limits("tmlim", "mipgap"),
        # glpsol has no option for its tolerances, but can finish in exact arithmetic.
        defaults={"xcheck": ""},
    ),
    Backend(
        "cbc",
        _LINEAR,
        adapter="legacy",
        target="cbc",
        executable="cbc",
        install="apt install coinor-cbc, brew install cbc or conda install -c conda-forge coincbc",
        limits=_limits("seconds", "ratioGap", "allowableGap", "threads"),
        defaults={"primalTolerance": 1e-9, "dualTolerance": 1e-9, "increment": 1e-9, "timeMode": "elapsed"}
        # The models come scaled. With its own scaling it stops 3e-6 short where points nearly coincide.
        | {"scaling": "off"},
    ),
    Backend(
        "mosek",
        Capabilities("quadratic", is_global=True, integer=True),
        adapter="legacy",
        target="mosek_direct",
        package="mosek",
        install="pip install mosek",
        licence="Put mosek.lic in ~/mosek, or name it in MOSEKLM_LICENSE_FILE.",
        limits=_limits(
            "dparam.optimizer_max_time",
            "dparam.mio_tol_rel_gap",
            "dparam.mio_tol_abs_gap",
            "iparam.num_threads",
        ),
        defaults={"dparam.basis_tol_x": 1e-9, "dparam.basis_tol_s": 1e-9},
    ),
    Backend(
        "ipopt",
        Capabilities(),
        adapter="casadi_ipopt",
        target="ipopt",
        package="casadi",
        install="pip install casadi",
        limits=_limits("max_wall_time"),
        defaults={"tol": 1e-9, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0, "print_level": 0},
        # Its usual barrier would push the start far inside the bounds, and take ten iterations to return.
        warm={"mu_init": 1e-9, "bound_mult_init_method": "mu-based", "bound_push": 1e-6, "bound_frac": 1e-6}
        # Noise in an ODE's solution can keep it from its tolerance for a thousand evaluations.
        | {"max_iter": 100, "acceptable_iter": 5},
    ),
    Backend(
        "knitro",
        Capabilities(functions=_functions("power abs sin cos tan asin acos atan")),
        adapter="contrib",
        target="knitro.direct:KnitroDirectSolver",
        package="knitro",
        install="pip install knitro",
        licence="Put the Artelys licence file in your home folder, or name it in ARTELYS_LICENSE.",
        limits=_limits("maxtime", threads="numthreads"),
        defaults={"outlev": 0, "feastol": 1e-9, "opttol": 1e-9},
        restates=_HYPERBOLIC,  # Pyomo differentiates for it, and has no rule for these.
    ),
    Backend(
        "scip",
        _global("power abs sin cos tan"),
        adapter="contrib",
        target="scip.scip_direct:ScipDirect",
        package="pyscipopt",
        install="pip install pyscipopt",
        limits=_limits("limits/time", "limits/gap", "limits/absgap", "lp/threads", "limits/nodes"),
        defaults={
            "display/verblevel": 0,
            "numerics/feastol": 1e-8,
            # An expanded square of a residual has far weaker bounds.
            "expr/pow/expandmaxexponent": 1,
            # This step takes y for a binary in (y exp(8x) - 3)^2, and so proves a wrong optimum.
            "constraints/nonlinear/checkvarlocks": "d",
        },
        # Its feasibility tolerance keeps the bound of a squared residual about 4e-6 off for ever.
        least_gap=1e-5,
        restates=(*_HYPERBOLIC, "power"),
    ),
    Backend(
        "maingo",
        _global("power abs sin cos tan asin acos atan erf", equations=False),
        adapter="maingo",
        package="maingopy",
        install="pip install maingopy",
        limits=_limits("maxTime", "epsilonR", "epsilonA", nodes="BAB_maxIterations"),
        # Its first local searches ignore the time limit, and take thousands of steps at a kink.
        defaults={"deltaIneq": 1e-9, "deltaEq": 1e-9, "UBP_maxStepsPreprocessing": 60}
        # Branching by pseudocosts, and linearising at the incumbent, nearly halve the time of a fit.
        | {"BAB_branchVariable": 2, "LBP_linPoints": 1},
        # One local search, by SLSQP from the start, and none in the nodes.
        warm={"PRE_maxLocalSearches": 1, "UBP_solverPreprocessing": 4, "UBP_solverBab": 0}
        # Tightening bounds by linear programs costs two for each variable in every node.
        | {"PRE_obbtMaxRounds": 0, "BAB_alwaysSolveObbt": 0},
    ),
    Backend(
        "couenne",
        _global("power abs sin cos"),
        adapter="ampl",
        target="couenne",
        executable="couenne",
        install="build it from github.com/coin-or/Couenne and put couenne on the PATH",
        limits=_limits("time_limit", "allowable_fraction_gap", "allowable_gap", nodes="node_limit"),
        # With a tolerance of 1e-8, or with its probing of bounds, it often never closes its gap.
        defaults={"feas_tolerance": 1e-7, "aggressive_fbbt": "no"},
        restates=_HYPERBOLIC,
    ),
    Backend(
        "baron",
        _global("power abs"),
        adapter="legacy",
        target="baron",
        executable="baron",
        install="download it from minlp.com and put baron on the PATH",
        licence="Put baronlice.txt in a folder on the PATH.",
        limits=_limits("MaxTime", "EpsR", "EpsA", "Threads", "MaxIter"),
        defaults={"AbsConFeasTol": 1e-8},
        restates=_HYPERBOLIC,
    ),
    Backend(
        "gurobi",
        _global("sin cos tan"),
        adapter="contrib",
        target="gurobi.gurobi_direct_minlp:GurobiDirectMINLP",
        persistent="gurobi.gurobi_persistent:GurobiPersistent",
        package="gurobipy",
        install="pip install gurobipy",
        licence="Put gurobi.lic in your home folder, or name it in GRB_LICENSE_FILE.",
        limits=_limits("TimeLimit", "MIPGap", "MIPGapAbs", "Threads", "NodeLimit"),
        defaults={"OutputFlag": 0, "FeasibilityTol": 1e-9, "OptimalityTol": 1e-9},
        restates=_HYPERBOLIC,
    ),
    Backend(
        "xpress",
        # No proofs: Xpress 9.9 misses narrow peaks, and assumes that no term exceeds 1e6.
        _global("power sin cos tan asin acos atan", roles=("weights", "fit", "point", "full")),
        adapter="contrib",
        target="xpress.xpress_direct:XpressDirect",
        package="xpress",
        install="pip install xpress",
        licence="Name xpauth.xpr in XPAUTH_PATH.",
        limits=_limits("timelimit", "miprelstop", "mipabsstop", "threads", "maxnode"),
        defaults={"outputlog": 0, "feastol": 1e-9, "optimalitytol": 1e-9},
    ),
    Backend("levenberg", _direct("fit"), package="tdopt", batched=True),
    Backend("scipy", _direct("fit"), package="scipy", install="pip install scipy"),
    Backend("multistart", _direct("point"), package="tdopt"),
    Backend("intervals", Capabilities(is_global=True, integer=True, roles=("proof",)), package="tdopt"),
    Backend("enumerate", _direct("point", finite_only=True), package="tdopt"),
)

BACKENDS: dict[str, Backend] = {row.name: row for row in _ROWS}

#: Ipopt as a program. Before 3.14 it has no limit on the wall clock, and takes fewer options as arguments.
IPOPT_EXECUTABLE = replace(
    BACKENDS["ipopt"],
    capabilities=Capabilities(functions=AMPL_FUNCTIONS),
    adapter="ampl",
    package=None,
    limits=_limits("max_cpu_time"),
    warm={"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "max_iter": 100},
)
