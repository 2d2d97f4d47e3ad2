"""Compiling with numba, and vectors of eight floats for the inner loops.

LLVM does not vectorise an 8 x 8 interpolation by itself. The functions here, and ``+`` and
``*`` on the vector type, lower to single instructions where the processor has them. A *wide*
vector has sixteen floats. It takes one instruction with AVX-512, and two elsewhere.
With ``NUMBA_DISABLE_JIT=1`` the same functions run on NumPy arrays.
No index is checked unless ``NUMBA_BOUNDSCHECK=1``. Kernels never count from an array's end, so
that the tests can take every negative index for a fault.

The first run waits for the compiler, so kernels avoid what costs it seconds: assigning one array to
a slice of another, NumPy's functions of whole arrays, and constants as the arguments of a large
function, which is compiled again for each. ``np.int64(0)`` does not count as a constant.
"""

import hashlib
import logging
import math
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, models, overload, register_model

F = TypeVar("F", bound=Callable[..., Any])

#: Is told when the first kernel of a process has to be compiled
COMPILING = logging.getLogger("effortless_roman.compiling")

LANES = 8
# Everything in fastmath but the promise that there are no NaNs or infinities.
_FLAGS = ("contract", "reassoc", "nsz", "arcp")


def jit(function: F, **options: Any) -> F:
    """Compile on first use, release the GIL, and keep the machine code between runs."""
    options |= {"nogil": True, "fastmath": set(_FLAGS), "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True
    # numba names its cache after the function, and watches only the function's own file.
    function.__qualname__ += "_" + _sources_key(function.__module__)
    try:
        return numba.njit(**{"cache": True} | options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(**options)(function)


class _Announcer(event.Listener):
    """Logs that a kernel is being compiled, once in a process."""

    is_done = False
    #: What is then called too, if the kernel will be kept on disk
    action: Callable[[], None] | None = None

    def on_start(self, happening: Any) -> None:
        function = getattr(happening.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""  # A generated function has none.
        if not self.is_done and module.startswith("effortless_roman"):
            _Announcer.is_done = True
            COMPILING.info("compiling for this machine, which is done once and can take a minute")
            if _Announcer.action and happening.data["dispatcher"].stats.cache_path:
                _Announcer.action()

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@contextmanager
def on_first_compile(action: Callable[[], None] | None) -> Iterator[None]:
    """Call something if the first kernel that this process compiles falls within a block."""
    _Announcer.action = action
    try:
        yield
    finally:
        _Announcer.action = None


@cache
def _sources_key(name: str) -> str:
    """Return a checksum of all that a module's kernels can have compiled into them.

    That is its source, the numbers that it imports, and the same for each module whose kernels
    it imports. It is taken at the module's first kernel, when its imports are done.
    """
    module = sys.modules[name]
    digest = hashlib.sha256(Path(module.__file__ or "").read_bytes())
    digest.update(b"checked" if numba.config.BOUNDSCHECK else b"")
    for key, value in vars(module).items():
        home = getattr(value, "__module__", None)
        if isinstance(value, int | float | np.ndarray) and not key.startswith("__"):
            digest.update(np.asarray(value).tobytes())
        elif home and home != name and (hasattr(value, "py_func") or home.startswith(__package__)):
            digest.update(_sources_key(home).encode())
    return digest.hexdigest()[:12]


def inline(function: F) -> F:
    """Compile as `inner` does, into each caller, for what is called in an inner loop.

    Like `leaf`, it can neither allocate an array nor return one.
    """
    return inner(function, forceinline=True, _nrt=False)


def leaf(function: F) -> F:
    """Compile as `inner` does a function that neither allocates an array nor returns one.

    It counts no references to arrays, which threads that share one would wait for.
    """
    return inner(function, _nrt=False)


def inner(function: F, **options: Any) -> F:
    """Compile a function for other kernels only, which is quicker. Python calls it uncompiled."""
    compiled = jit(function, **{"no_cpython_wrapper": True, "cache": False, "_nrt": True} | options)
    if compiled is not function:
        vars(function).update(
            py_func=function, kernel=compiled, _numba_type_=numba.typeof(compiled)
        )
    return function


def aligned(shape: tuple[int, ...]) -> Any:
    """Return an empty float32 array that starts on a line of the cache."""
    size = math.prod(shape)
    buffer = np.empty(size + 16, np.float32)
    return buffer[-buffer.ctypes.data % 64 // 4 :][:size].reshape(shape)


@inner
def scratch(size: int) -> Any:
    """Do as `aligned` does for a flat array, in a kernel."""
    buffer = np.empty(size + 16, np.float32)
    start = (16 - np.int64(buffer.ctypes.data) // 4 % 16) % 16
    return buffer[start : start + size]


class _VectorType(numba.types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"effortless_float{lanes}")


_vector, _wide = _VectorType(LANES), _VectorType(2 * LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.lanes))


def _instruction(
    signature: Callable[..., Any], emit: Callable[..., Any]
) -> Callable[[Callable[..., Any]], Any]:
    """Make compiled code call `emit` in place of the decorated function of 1 to 3 arguments."""

    def typed(*types: Any) -> Any:
        found = signature(*types)
        return found and (found, lambda c, builder, sig, args: emit(c, builder, sig, *args))

    def register(function: Callable[..., Any]) -> Any:
        # numba reads the number of arguments from each signature, so they are spelled out.
        count = signature.__code__.co_argcount
        call = intrinsic(
            [
                lambda _, a: typed(a),
                lambda _, a, b: typed(a, b),
                lambda _, a, b, c: typed(a, b, c),
            ][count - 1]
        )
        chooser = [
            lambda a: typed(a) and (lambda a: call(a)),
            lambda a, b: typed(a, b) and (lambda a, b: call(a, b)),
            lambda a, b, c: typed(a, b, c) and (lambda a, b, c: call(a, b, c)),
        ][count - 1]
        overload(function)(chooser)
        return function

    return register


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, start: Any, kind: Any) -> Any:
    held = context.make_array(array_type)(context, builder, array)
    if numba.config.BOUNDSCHECK:
        for index in (start, builder.add(start, start.type(kind.count - 1))):
            cgutils.do_boundscheck(context, builder, index, held.nitems)
    return builder.bitcast(builder.gep(held.data, [start]), kind.as_pointer())


def _is_floats(array: Any) -> bool:
    return array.dtype == numba.float32 and array.layout == "C"


def _shuffle(builder: Any, vector: Any, lanes: list[int], second: Any = None) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, second or vector, order)


def _emit_load(context: Any, builder: Any, types: Any, array: Any, start: Any) -> Any:
    kind = context.get_value_type(types.return_type)
    return builder.load(_pointer(context, builder, types.args[0], array, start, kind), align=4)


def _emit_store(context: Any, builder: Any, types: Any, array: Any, start: Any, value: Any) -> Any:
    place = _pointer(context, builder, types.args[0], array, start, value.type)
    builder.store(value, place, align=4)
    return context.get_dummy_value()


def _emit_prefetch(context: Any, builder: Any, types: Any, array: Any, start: Any) -> Any:
    data = context.make_array(types.args[0])(context, builder, array).data
    address, word = builder.bitcast(builder.gep(data, [start]), cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, word(0), word(2), word(1)])  # data, to be kept in the second cache
    return context.get_dummy_value()


def _emit_splat(context: Any, builder: Any, types: Any, value: Any) -> Any:
    kind = context.get_value_type(types.return_type)
    first = builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * kind.count)


def _emit_turned(context: Any, builder: Any, types: Any, wide: Any) -> Any:
    return _shuffle(builder, builder.fneg(wide), list(range(LANES, 3 * LANES)), wide)


def _emit_folded(context: Any, builder: Any, types: Any, vector: Any) -> Any:
    half = vector.type.count // 2
    return builder.fadd(*(_shuffle(builder, vector, list(range(i, i + half))) for i in (0, half)))


def _emit_total(context: Any, builder: Any, types: Any, vector: Any) -> Any:
    while vector.type.count > 1:
        vector = _emit_folded(context, builder, types, vector)
    return builder.extract_element(vector, ir.IntType(32)(0))


@_instruction(lambda a, i: _vector(a, numba.int64) if _is_floats(a) else None, _emit_load)
def load(array: Any, start: Any) -> Any:
    """Return eight floats of a C-ordered array from a flat index."""
    return array.ravel()[start : start + LANES].copy()


@_instruction(lambda a, i, v: numba.void(a, numba.int64, v) if _is_floats(a) else None, _emit_store)
def store(array: Any, start: Any, vector: Any) -> None:
    """Write a vector of either width into a C-ordered array at a flat index."""
    array.ravel()[start : start + len(vector)] = vector


@_instruction(lambda a, i: _wide(a, numba.int64) if _is_floats(a) else None, _emit_load)
def load_wide(array: Any, start: Any) -> Any:
    """Return sixteen floats of a C-ordered array from a flat index."""
    return array.ravel()[start : start + 2 * LANES].copy()


@_instruction(lambda x: _wide(numba.float32), _emit_splat)
def splat_wide(value: Any) -> Any:
    """Return a wide vector with one value in every lane."""
    return np.full(2 * LANES, value, np.float32)


@_instruction(lambda v: _wide(v), _emit_turned)
def turned(wide: Any) -> Any:
    """Return i times eight complex numbers, whose real parts come before their imaginary ones."""
    return np.r_[-wide[LANES:], wide[:LANES]]


@_instruction(lambda v: _vector(v), _emit_folded)
def folded(wide: Any) -> Any:
    """Return the sum of the two halves of a wide vector."""
    return wide[:LANES] + wide[LANES:]


@_instruction(lambda a, i: numba.void(a, numba.int64), _emit_prefetch)
def prefetch(array: Any, start: Any) -> None:
    """Ask for the line of memory at a flat index of a C-ordered array, without waiting for it."""


@inline
def prefetch_lines(array: Any, start: int, count: int) -> None:
    """Ask for `count` lines of sixteen floats. They need not lie within the array."""
    for line in range(count):
        prefetch(array, start + 16 * line)


@_instruction(lambda x: _vector(numba.float32), _emit_splat)
def splat(value: Any) -> Any:
    """Return a vector with one value in every lane."""
    return np.full(LANES, value, np.float32)


def permutation(*lanes: int) -> Callable[[Any], Any]:
    """Return a function that takes these lanes of a vector."""

    def emit(context: Any, builder: Any, types: Any, vector: Any) -> Any:
        return _shuffle(builder, vector, list(lanes))

    return _instruction(lambda v: _vector(v), emit)(lambda vector: vector[list(lanes)])


def selection(*lanes: int) -> Callable[[Any, Any], Any]:
    """Return a function that takes these lanes of two vectors in a row."""

    def emit(context: Any, builder: Any, types: Any, first: Any, second: Any) -> Any:
        return _shuffle(builder, first, list(lanes), second)

    return _instruction(lambda a, b: _vector(a, b), emit)(lambda a, b: np.r_[a, b][list(lanes)])


#: Lanes of two vectors in a row, in the order in which processors add neighbours and halves
evens, odds = selection(0, 2, 8, 10, 4, 6, 12, 14), selection(1, 3, 9, 11, 5, 7, 13, 15)
low_halves, high_halves = selection(0, 1, 2, 3, 8, 9, 10, 11), selection(4, 5, 6, 7, 12, 13, 14, 15)


@inline
def _fold(first: Any, second: Any) -> Any:
    return evens(first, second) + odds(first, second)


@inline
def totals(vectors: Any, start: int) -> Any:
    """Return the sums of the eight vectors that follow a flat index of an array, as one vector."""
    a = _fold(load(vectors, start), load(vectors, start + 8))
    b = _fold(load(vectors, start + 16), load(vectors, start + 24))
    c = _fold(load(vectors, start + 32), load(vectors, start + 40))
    d = _fold(load(vectors, start + 48), load(vectors, start + 56))
    first, second = _fold(a, b), _fold(c, d)
    return low_halves(first, second) + high_halves(first, second)


@_instruction(lambda v: numba.float32(v), _emit_total)
def total(vector: Any) -> Any:
    """Return the sum of the lanes."""
    return vector.sum()


def _arithmetic(function: Callable[..., Any], name: str) -> None:
    _instruction(
        lambda a, b: a(a, b) if a == b and isinstance(a, _VectorType) else None,
        lambda context, builder, types, a, b: getattr(builder, name)(a, b, flags=("contract",)),
    )(function)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
