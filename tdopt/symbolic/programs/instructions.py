"""CasADi's instructions as LLVM's, on vectors that hold one number for each of eight lanes.

The language is described at https://llvm.org/docs/LangRef.html. ``$V`` and ``$B`` stand for the types of a
vector of numbers and of truths, and ``$I`` for that of whole numbers.
"""

import math
import struct

import casadi

from tdopt.numerics.deadline import check_deadline

#: One register of AVX-512. LLVM splits it on processors with narrower ones.
LANES = 8

_ARITHMETIC = {casadi.OP_ADD: "fadd", casadi.OP_SUB: "fsub", casadi.OP_MUL: "fmul", casadi.OP_DIV: "fdiv"}
_COMPARISONS = {casadi.OP_LT: "olt", casadi.OP_LE: "ole", casadi.OP_EQ: "oeq", casadi.OP_NE: "une"}
_LOGIC = {casadi.OP_AND: "and", casadi.OP_OR: "or"}
#: Functions that LLVM has itself, by their number of arguments.
INTRINSICS = {"sqrt": 1, "fabs": 1, "floor": 1, "ceil": 1, "copysign": 2, "minnum": 2, "maxnum": 2}
#: Functions of the C library, which are called lane by lane.
LIBRARY = dict.fromkeys(("exp", "log", "erf", "sin", "cos", "tan", "asin", "acos", "atan"), 1)
LIBRARY |= dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1) | {"pow": 2}
_SPELLINGS = {"minnum": "fmin", "maxnum": "fmax"}
_CALLS = {
    getattr(casadi, f"OP_{_SPELLINGS.get(name, name).upper()}"): (
        f"llvm.{name}.v{LANES}f64" if name in INTRINSICS else f"vector_{name}"
    )
    for name in (*INTRINSICS, *LIBRARY)
} | {casadi.OP_CONSTPOW: "vector_pow"}
#: These two have forms that work on whole vectors, and are right to within 2 units in the last place.
_FAST_CALLS = _CALLS | {casadi.OP_EXP: "vector_fast_exp", casadi.OP_LOG: "vector_fast_log"}


def splat(number: float) -> str:
    """A vector with ``number`` in every lane."""
    return f"splat (double 0x{struct.unpack('<Q', struct.pack('<d', number))[0]:016X})"


_ZERO, _ONE = "zeroinitializer", splat(1.0)


def block_text(name: str, function: casadi.Function, exact: bool) -> str:
    """A step of a program: ``function`` applied to ``count`` lines of slots, in the lanes of a mask.

    ``slots`` holds byte offsets into ``memory``: the mask's, then each line's inputs and outputs.
    """
    inputs, outputs = function.nnz_in(0), function.nnz_out(0)
    body = _Body(_CALLS if exact else _FAST_CALLS)
    for index in range(function.n_instructions()):
        check_deadline()
        body.add(function, index)
    # Results are written last, since they may replace inputs.
    for position, value in body.results.items():
        place = body.place(inputs + position)
        old = body.emit(f"load $V, ptr {place}")
        body.lines.append(f"store $V {body.emit(f'select $B %mask, $V {value}, $V {old}')}, ptr {place}")
    lines = "\n".join(body.lines)
    return f"""
define i32 @{name}(ptr noalias %memory, ptr noalias %slots, i64 %count, ptr %tables) nounwind {{
entry:
  %offset = load i32, ptr %slots
  %flags = getelementptr i8, ptr %memory, i32 %offset
  %active = load $V, ptr %flags
  %mask = fcmp une $V %active, zeroinitializer
  %first = getelementptr i32, ptr %slots, i64 1
  br label %each
each:
  %line = phi ptr [%first, %entry], [%following, %each]
  %left = phi i64 [%count, %entry], [%fewer, %each]
{lines}
  %following = getelementptr i32, ptr %line, i64 {inputs + outputs}
  %fewer = sub i64 %left, 1
  %more = icmp ne i64 %fewer, 0
  br i1 %more, label %each, label %done
done:
  ret i32 1
}}"""


class _Body:
    """The instructions of one function. CasADi reuses its registers, and LLVM names each value once."""

    def __init__(self, calls: dict[int, str]) -> None:
        self._calls = calls
        self.lines: list[str] = []
        self.results: dict[int, str] = {}
        self._registers: dict[int, str] = {}
        self._truths: dict[str, str] = {}

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def place(self, position: int) -> str:
        """The address of the slot at ``position`` in the line."""
        entry = self.emit(f"getelementptr i32, ptr %line, i64 {position}")
        offset = self.emit(f"load i32, ptr {entry}")
        return self.emit(f"getelementptr i8, ptr %memory, i32 {offset}")

    def add(self, function: casadi.Function, index: int) -> None:
        code, target = function.instruction_id(index), function.instruction_output(index)
        if code == casadi.OP_CONST:
            self._registers[target[0]] = splat(function.instruction_constant(index))
            return
        sources = function.instruction_input(index)
        if code == casadi.OP_INPUT:
            self._registers[target[0]] = self.emit(f"load $V, ptr {self.place(sources[1])}")
        elif code == casadi.OP_OUTPUT:
            self.results[target[1]] = self._registers[sources[0]]
        else:
            operands = [self._registers[source] for source in sources]
            self._registers[target[0]] = self._operate(code, operands)

    def _operate(self, code: int, operands: list[str]) -> str:
        a, b = operands[0], operands[-1]
        if code in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[code]} $V {a}, {b}")
        if code in self._calls:
            return self.emit(f"call $V @{self._calls[code]}({', '.join(f'$V {x}' for x in operands)})")
        if code in _COMPARISONS:
            return self._number(f"fcmp {_COMPARISONS[code]} $V {a}, {b}")
        if code in _LOGIC:
            return self._number(f"{_LOGIC[code]} $B {self._truth(a)}, {self._truth(b)}")
        match code:
            case casadi.OP_NOT:
                return self._number(f"xor $B {self._truth(a)}, splat (i1 true)")
            case casadi.OP_IF_ELSE_ZERO:
                return self.emit(f"select $B {self._truth(a)}, $V {b}, $V {_ZERO}")
            case casadi.OP_ASSIGN:
                return a
            case casadi.OP_NEG:
                return self.emit(f"fneg $V {a}")
            case casadi.OP_SQ:
                return self._operate(casadi.OP_MUL, [a, a])
            case casadi.OP_TWICE:
                return self._operate(casadi.OP_ADD, [a, a])
            case casadi.OP_INV:
                return self._operate(casadi.OP_DIV, [_ONE, a])
            case casadi.OP_SIGN:
                is_signed = self.emit(f"fcmp one $V {a}, {_ZERO}")
                unit = self._operate(casadi.OP_COPYSIGN, [_ONE, a])
                return self.emit(f"select $B {is_signed}, $V {unit}, $V {a}")
        raise NotImplementedError(f"CasADi's operation {code} has no native form.")

    def _number(self, instruction: str) -> str:
        """CasADi's truths are the numbers 1 and 0. LLVM drops those that only serve as truths again."""
        truth = self.emit(instruction)
        number = self.emit(f"select $B {truth}, $V {_ONE}, $V {_ZERO}")
        self._truths[number] = truth
        return number

    def _truth(self, number: str) -> str:
        if number not in self._truths:
            self._truths[number] = self.emit(f"fcmp une $V {number}, {_ZERO}")
        return self._truths[number]


def function_text(name: str) -> str:
    """The definition of ``vector_<name>``."""
    body = _Body(_CALLS)
    result = {"fast_exp": _exp, "fast_log": _log}[name](body) if name not in LIBRARY else _by_lane(body, name)
    count = LIBRARY.get(name, 1)
    arguments, lines = ", ".join(f"$V %x{k}" for k in range(count)), "\n".join(body.lines)
    declared = f"declare double @{name}({', '.join(['double'] * count)})" if name in LIBRARY else ""
    return f"{declared}\ndefine $V @vector_{name}({arguments}) nounwind {{\n{lines}\nret $V {result}\n}}"


def _by_lane(body: _Body, name: str) -> str:
    result = _ZERO
    for lane in range(LANES):
        numbers = [body.emit(f"extractelement $V %x{k}, i32 {lane}") for k in range(LIBRARY[name])]
        value = body.emit(f"call double @{name}({', '.join(f'double {x}' for x in numbers)})")
        result = body.emit(f"insertelement $V {result}, double {value}, i32 {lane}")
    return result


# ln 2 in two parts. The first ends in enough zero bits for its products with exponents to be exact.
_LN2_HIGH = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LN2_LOW = 1.9082149292705877e-10
#: Adding this rounds a number to a whole one, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52


def _exp(body: _Body) -> str:
    """exp(x) = 2^k·exp(r), where r = x - k·ln 2 is so small that 14 terms of Taylor's series suffice."""
    emit, x = body.emit, "%x0"
    for relation, end in (("olt", -746.0), ("ogt", 710.0)):
        x = emit(f"select $B {emit(f'fcmp {relation} $V {x}, {splat(end)}')}, $V {splat(end)}, $V {x}")
    shifted = _polynomial(body, x, [_ROUNDER, 1 / math.log(2)])
    k = emit(f"fsub $V {shifted}, {splat(_ROUNDER)}")
    for part in (_LN2_HIGH, _LN2_LOW):
        x = emit(f"fsub $V {x}, {emit(f'fmul $V {k}, {splat(part)}')}")
    result = _polynomial(body, x, [1 / math.factorial(power) for power in range(14)])
    # 2^k is applied in two halves, since it may be out of range where the result is not.
    whole = emit(f"bitcast $V {shifted} to $I")
    half = emit(f"lshr $I {whole}, splat (i64 1)")
    for share in (half, emit(f"sub $I {whole}, {half}")):
        bits = emit(f"shl $I {emit(f'add $I {share}, splat (i64 1023)')}, splat (i64 52)")
        result = emit(f"fmul $V {result}, {emit(f'bitcast $I {bits} to $V')}")
    return result


def _log(body: _Body) -> str:
    """log(x) = k·ln 2 + 2·atanh(s), where x = 2^k·m, m is within √2 of 1, and s = (m - 1)/(m + 1)."""
    emit = body.emit
    is_tiny = emit(f"fcmp olt $V %x0, {splat(2.0**-1000)}")
    normal = emit(f"select $B {is_tiny}, $V {emit(f'fmul $V %x0, {splat(2.0**100)}')}, $V %x0")
    bits = emit(f"bitcast $V {normal} to $I")
    lowest = struct.unpack("<q", struct.pack("<d", math.sqrt(0.5)))[0]
    exponent = emit(f"ashr $I {emit(f'sub $I {bits}, splat (i64 {lowest})')}, splat (i64 52)")
    reduced = emit(f"sub $I {bits}, {emit(f'shl $I {exponent}, splat (i64 52)')}")
    m = emit(f"bitcast $I {reduced} to $V")
    lift = emit(f"select $B {is_tiny}, $V {splat(100.0)}, $V {_ZERO}")
    k = emit(f"fsub $V {emit(f'sitofp $I {exponent} to $V')}, {lift}")
    s = emit(f"fdiv $V {emit(f'fsub $V {m}, {_ONE}')}, {emit(f'fadd $V {m}, {_ONE}')}")
    series = _polynomial(body, emit(f"fmul $V {s}, {s}"), [2 / (2 * power + 1) for power in range(11)])
    result = emit(f"fmul $V {s}, {series}")
    for part in (_LN2_LOW, _LN2_HIGH):
        result = emit(f"fadd $V {result}, {emit(f'fmul $V {k}, {splat(part)}')}")
    for relation, edge, value in (("oeq", 0, -math.inf), ("ult", 0, math.nan), ("oeq", math.inf, math.inf)):
        applies = emit(f"fcmp {relation} $V %x0, {splat(edge)}")
        result = emit(f"select $B {applies}, $V {splat(value)}, $V {result}")
    return result


def _polynomial(body: _Body, x: str, coefficients: list[float]) -> str:
    """Horner's rule. The constant term comes first."""
    result = splat(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = body.emit(f"fmul $V {result}, {x}")
        result = body.emit(f"fadd $V {product}, {splat(coefficient)}")
    return result
