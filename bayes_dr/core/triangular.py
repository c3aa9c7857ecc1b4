"""Triangular factors, worked on in place by the LAPACK and BLAS that SciPy exports to Cython.

SciPy's Python wrappers of these routines let no other thread run meanwhile, and they take a quarter
of a default fit's time. So the wrappers serve only where an export is not as expected, as in a
build with 64-bit integers. Every matrix here is in C order and of doubles, and a triangular one is
lower, with zeros above. Fortran sees each matrix transposed.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

_C_TYPES = {bytes: "char *", int: "int *", np.intc: "int *", np.float64: "double *"}


@cache
def _export(name: str) -> tuple[str, Callable[..., None] | None]:
    """Return the C signature of a routine, and the routine."""
    exports = getattr(cython_lapack, "__pyx_capi__", {}) | getattr(cython_blas, "__pyx_capi__", {})
    if name not in exports:
        return "", None
    text, pointer, anything = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(text, anything)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(pointer, anything, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    signature = name_of(exports[name])
    prototype = ctypes.CFUNCTYPE(None, *[pointer] * (signature.count(b",") + 1))
    plain = re.sub(r"\w+_(lapack|blas)_d\b", "double", signature.decode())
    return plain, prototype(address(exports[name], signature))


def _call(name: str, *arguments: bytes | int | np.ndarray) -> bool:
    """Call a routine by reference if it takes just these types, and return whether it did."""
    signature, routine = _export(name)
    types = (_C_TYPES[a.dtype.type if isinstance(a, np.ndarray) else type(a)] for a in arguments)
    if routine is None or signature != f"void ({', '.join(types)})":
        return False
    held = [np.array([a], np.intc) if isinstance(a, int) else a for a in arguments]
    assert all(isinstance(a, bytes) or a.flags.carray for a in held)
    routine(*(a if isinstance(a, bytes) else a.ctypes.data for a in held))
    return True


def _square(name: str, matrix: np.ndarray, *options: bytes) -> bool:
    """Apply a routine to the lower triangle of a matrix, (n, n), and return whether it could."""
    assert matrix.dtype == float and matrix.shape == (len(matrix),) * 2
    size, failed = len(matrix), np.zeros(1, np.intc)
    if size and not _call(name, b"U", *options, size, matrix, size, failed):
        matrix.T[:], failed[0] = getattr(lapack, name)(matrix.T)
    return not failed[0]


def factorise(matrix: np.ndarray) -> bool:
    """Turn a symmetric matrix into its Cholesky factor L. Return whether it has one.

    >>> matrix = np.array([[4.0, 2.0], [2.0, 10.0]])
    >>> factorise(matrix), matrix.tolist()
    (True, [[2.0, 0.0], [1.0, 3.0]])
    """
    positive = _square("dpotrf", matrix)
    if (size := len(matrix)) > 1:
        zero = np.zeros(1)
        if not _call("dlaset", b"L", size - 1, size - 1, zero, zero, matrix.ravel()[1:], size):
            matrix[:] = np.tril(matrix)
    return positive


def lower_root(matrix: np.ndarray) -> np.ndarray:
    """Turn a matrix that must be positive definite into L, and return that."""
    if not factorise(matrix):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return matrix


def invert(lower: np.ndarray) -> np.ndarray:
    """Turn L into its inverse, and return that."""
    _square("dtrtri", lower, b"N")
    return lower


def squared(lower: np.ndarray) -> np.ndarray:
    """Return L'L, and leave L as it is."""
    _square("dlauum", half := lower.copy())
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole


def _apply(name: str, lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    assert lower.dtype == matrix.dtype == float and lower.shape == (rows, rows)
    if matrix.size:
        sides = b"R", b"U", b"N", b"N"
        if not _call(name, *sides, columns, rows, np.ones(1), lower, rows, matrix, columns):
            matrix.T[:] = getattr(blas, name)(1.0, lower.T, matrix.T, side=1)
    return matrix


def multiply(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Turn a matrix into ``lower @ matrix``, and return that."""
    return _apply("dtrmm", lower, matrix)


def divide(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Turn a matrix into ``inv(lower) @ matrix``, and return that."""
    return _apply("dtrsm", lower, matrix)
