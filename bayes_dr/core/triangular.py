"""Triangular factors, worked on in place by the LAPACK and BLAS that SciPy exports to Cython.

SciPy's Python wrappers of these routines let no other thread run meanwhile. Every matrix here is
in C order and of doubles, and a triangular one is lower, with zeros above.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    text, pointer, anything = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    signature = ctypes.PYFUNCTYPE(text, anything)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = ctypes.PYFUNCTYPE(pointer, anything, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    kind = ctypes.CFUNCTYPE(None, *[pointer] * (signature.count(b",") + 1))
    return kind(address(capsule, signature))


def _call(name: str, *arguments: bytes | int | np.ndarray) -> None:
    """Pass everything by reference. Fortran sees each matrix transposed."""
    held = [np.array([a], np.intc) if isinstance(a, int) else a for a in arguments]
    assert all(isinstance(a, bytes) or a.flags.carray for a in held)
    _routine(name)(*(a if isinstance(a, bytes) else a.ctypes.data for a in held))


def _square(name: str, matrix: np.ndarray, *options: bytes) -> bool:
    assert matrix.dtype == float and matrix.shape == (len(matrix),) * 2
    failed = np.zeros(1, np.intc)
    _call(name, b"U", *options, len(matrix), matrix, max(len(matrix), 1), failed)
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
        _call("dlaset", b"L", size - 1, size - 1, zero, zero, matrix.reshape(-1)[1:], size)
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


def multiply(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Turn a matrix into ``lower @ matrix``, and return that."""
    rows, columns = matrix.shape
    assert lower.dtype == matrix.dtype == float and lower.shape == (rows, rows)
    if matrix.size:
        sides = b"R", b"U", b"N", b"N"
        _call("dtrmm", *sides, columns, rows, np.ones(1), lower, rows, matrix, columns)
    return matrix
