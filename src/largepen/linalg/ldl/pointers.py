"""Pointers and BLAS calls for compiled code.

A front is a column-major block inside one long array. Addressing its columns by pointer, as
Fortran codes do, spares numba the reference counts and negative-index tests of array views, which
cost more than the arithmetic of a small front and double the time to compile.
"""

from functools import cache, partial
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from largepen.linalg.compiling import where_known
from largepen.linalg.threads import Function

Pointer = Any
# Applied to literals and int32 values that reach a routine, so that it is compiled only once.
word: Any = np.intp
SHORTCUTS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def routine(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate, and Python cannot call it."""
    return cast(Function, numba.njit(error_model="numpy", **where_known(SHORTCUTS))(function))


def _at(_: Any, base: Any, offset: Any) -> Any:
    """``at(base, offset)`` points to ``base[offset]``, for a contiguous array or a pointer."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


def _call_fortran(_: Any, address: Any, arguments: Any) -> Any:
    """``call_fortran(address, arguments)`` passes the scalars of a tuple by reference."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if kind == types.int64 or isinstance(kind, types.IntegerLiteral):
                value = builder.trunc(value, ir.IntType(32))
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.intp, arguments), generate


at: Any = intrinsic(_at)
call_fortran: Any = intrinsic(_call_fortran)


@cache
def blas_addresses() -> tuple[int, int]:
    """SciPy's dgemv and dgemm. A cached kernel cannot hold an address, so it is handed them."""
    address = partial(get_cython_function_address, "scipy.linalg.cython_blas")
    return address("dgemv"), address("dgemm")
