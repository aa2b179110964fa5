"""Machine code for the blocks of programs, made by LLVM through llvmlite. Nothing is written to disk."""

import os
import re
import threading
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.programs.instructions import INTRINSICS, LANES, LIBRARY, block_text, function_text
from tdopt.symbolic.programs.program import Block

#: Instructions that compile in about a tenth of a second.
_SHORT_BLOCK = 3_000
#: An LLVM that cannot read this is too old.
_NEWEST_SYNTAX = "@one = constant <2 x double> splat (double 1.0)"
_TYPES = {"$V": f"<{LANES} x double>", "$B": f"<{LANES} x i1>", "$I": f"<{LANES} x i64>"}


class Code(NamedTuple):
    """The address of a compiled function, which is valid while its ``engine`` lives."""

    address: int
    engine: Any


_compiled: WeakKeyDictionary[Block, Code] = WeakKeyDictionary()
_compiling = threading.RLock()


def available() -> bool:
    """Whether native code can be made here, and the environment does not say TDOPT_NATIVE=0."""
    return os.environ.get("TDOPT_NATIVE") != "0" and _llvm() is not None


def compiled(blocks: Iterable[Block]) -> dict[Block, Code]:
    """The code of each block. Those that are new are compiled now."""
    blocks = list(dict.fromkeys(blocks))
    with _compiling:
        new = [block for block in blocks if block not in _compiled]
        for group in _modules(new):
            texts = [block_text(f"block{k}", block.function, block.exact) for k, block in enumerate(group)]
            check_deadline()
            engine = _engine("\n".join(texts))
            for k, block in enumerate(group):
                _compiled[block] = Code(engine.get_function_address(f"block{k}"), engine)
        return {block: _compiled[block] for block in blocks}


def _modules(blocks: list[Block]) -> list[list[Block]]:
    """Short blocks share a module. Each long one has its own, so that the deadline is seen in between."""
    long = [block for block in blocks if block.function.n_instructions() > _SHORT_BLOCK]
    short = [block for block in blocks if block not in long]
    return [group for group in (short, *([block] for block in long)) if group]


@cache
def runtime() -> dict[str, Code]:
    """The functions of ``runtime.ll``."""
    with _compiling:
        engine = _engine(files(__package__).joinpath("runtime.ll").read_text(encoding="utf-8"))
        return {name: Code(engine.get_function_address(name), engine) for name in ("run", "test", "move")}


@cache
def _llvm() -> Any:
    """llvmlite, ready for use. None where it is missing or old, or the system forbids running new code."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        # The first engine makes the process's symbols known. One that is missing would end the process.
        binding.create_mcjit_compiler(binding.parse_assembly(_NEWEST_SYNTAX), _machine(binding))
    except (ImportError, OSError, RuntimeError):
        return None
    needed = [*LIBRARY, *(["__chkstk"] if os.name == "nt" else [])]
    return binding if all(binding.address_of_symbol(name) for name in needed) else None


@cache
def _vector_function(name: str) -> Any:
    """Compile ``vector_<name>`` for all later code to call. Returns the engine that holds it."""
    engine = _engine(function_text(name), calls=False)
    _llvm().add_symbol(f"vector_{name}", engine.get_function_address(f"vector_{name}"))
    return engine


def _engine(text: str, *, calls: bool = True) -> Any:
    arguments = {f"llvm.{name}.v{LANES}f64": count for name, count in INTRINSICS.items()}
    for name in sorted(set(re.findall(r"@vector_(\w+)", text))) if calls else ():
        _vector_function(name)
        arguments[f"vector_{name}"] = LIBRARY.get(name, 1)
    text += "".join(f"\ndeclare $V @{name}({', '.join(['$V'] * count)})" for name, count in arguments.items())
    for short, kind in _TYPES.items():
        text = text.replace(short, kind)
    binding = _llvm()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(text), _machine(binding))
    engine.finalize_object()
    return engine


def _machine(binding: Any) -> Any:
    """A description of this processor. Each engine takes over its own.

    Optimising would take three times as long, and the code would run only a tenth faster.
    """
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(),
        features=binding.get_host_cpu_features().flatten(),
        opt=0,
        jit=True,
    )
