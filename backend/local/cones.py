"""Cones in the local solver, and the two symmetric ones with Nesterov and Todd's scaling.

Each array has a row for each block. A block's variables s lie inside the cone and its multiplier
z inside the dual cone. With H s = z, a step obeys dz = -z - H ds + mu inverse(s) - correction.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.local.barrier import Nodes, Units
from asynppg.backend.local.functions import pairs_within
from asynppg.backend.local.program import Family


def dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)[:, None]


class Cone(ABC):
    #: The sign of each node that H adds to a block, to stay sparse.
    extra_signs: tuple[float, ...] = ()

    def __init__(self, family: Family, units: Units) -> None:
        self.index, self._log_weight, self.parameters = family[2:]
        self._unit, self._dual_unit, self._cap = (unit[self.index] for unit in units)
        self._length, self._weight = self._unit[:, :1], (self._unit * self._dual_unit)[:, :1]
        # A log's products tend to its weight and not to 0, so they are left out of mu.
        self._share = (self._log_weight == 0) / self._weight
        self.relative_log = (self._log_weight / self._weight)[:, 0]
        self._centre = self.centre()
        self.degree = round(float(dots(self._centre, self.inverse(self._centre))[0, 0]))
        self.degree *= int((self._log_weight == 0).sum())

    @abstractmethod
    def centre(self) -> Array:
        """A point of unit size in the middle of each block's cone."""

    @abstractmethod
    def inverse(self, s: Array) -> Array:
        """The negative gradient of the barrier."""

    @abstractmethod
    def depth(self, s: Array) -> Array:
        """How many times the centre must be added for s to reach the cone. It may be negative."""

    @abstractmethod
    def scale(self, diagonal: Array, extra: Array) -> Array:
        """Find H, add its diagonal, and return its entries in `pattern`."""

    @abstractmethod
    def correction(self, ds: Array, dz: Array) -> Array:
        """The second-order term that a step leaves in the condition of the central path."""

    @abstractmethod
    def rates(self, ds: Array, dz: Array, is_final: bool) -> tuple[float, float]:
        """One over the longest steps that keep s and z inside."""

    def pattern(self, extra: Array) -> tuple[Array, Array]:
        return pairs_within(self.index)

    def holds(self, s: Array, z: Array) -> bool:
        """Whether s is inside the cone, and z inside its dual."""
        return bool((self.depth(s) < 0).all() and (self.depth(z) < 0).all())

    def shortfall(self, point: Array) -> Array:
        return (self.depth(point[self.index]) / self._length)[:, 0]

    def place(self, point: Array, margin: float, mu: float) -> None:
        """Move s to `margin` units inside, and put z on the central path."""
        s = point[self.index]
        s += np.maximum(self.depth(s) + margin * self._length, 0.0) * self._centre
        point[self.index], self.z = s, (mu * self._weight + self._log_weight) * self.inverse(s)

    def add_normal(self, point: Array, floor: float, nodes: Nodes) -> tuple[float, float, float]:
        """Returns the sum of s'z, the largest relative one, and the cost of the logs."""
        s = point[self.index]
        nodes.normal[self.index] -= self.z
        products = dots(s, self.z) * (self._log_weight == 0)
        sizes = nodes.size[self.index] + np.minimum(floor * self._dual_unit, self._cap)
        relative = products / dots(np.abs(s) + self._unit, sizes)
        return float(products.sum()), float(relative.max()), 0.0

    def linearize(self, point: Array, diagonal: Array, extra: Array, sides: Array) -> Array:
        self.s = point[self.index]
        self._inverse = self.inverse(self.s)
        sides[0, self.index] += self._log_weight * self._inverse
        sides[2, self.index] += self._weight * self._inverse
        return self.scale(diagonal, extra)

    def products(self, s: Array, z: Array) -> float:
        return float((self._share * dots(s, z)).sum())

    def follow(self, step: Array, balance: Array, corrector: Array) -> tuple[float, ...]:
        """As `barrier.follow`, with one row for all blocks. A full step takes z to `balance`."""
        ds, dz = step[self.index], balance[self.index] - self.z
        self._dz = dz
        if len(corrector):
            corrector[self.index] -= self.correction(ds, dz)
        sums = self.products(ds, self.z), self.products(self.s, dz), self.products(ds, dz)
        return *self.rates(ds, dz, not len(corrector)), *sums

    def advance(self, length: Array) -> None:
        self.z = self.z + length * self._dz


def _lengths(u: Array) -> Array:
    return np.sqrt(dots(u[:, 1:], u[:, 1:]))


def _determinant(u: Array) -> Array:
    lengths = _lengths(u)
    return (u[:, :1] - lengths) * (u[:, :1] + lengths)


def _mirrored(u: Array) -> Array:
    mirrored = -u
    mirrored[:, 0] = u[:, 0]
    return mirrored


def _rotated(w: Array, u: Array) -> Array:
    """u under the hyperbolic rotation that takes (1, 0) to w."""
    head = dots(w, u)
    rotated = u + (head + u[:, :1]) / (1 + w[:, :1]) * w
    rotated[:, :1] = head
    return rotated


class SecondOrder(Cone):
    """H is a multiple of I, plus one term of rank one and less another."""

    extra_signs = (-1.0, 1.0)

    def centre(self) -> Array:
        return np.eye(1, self.index.shape[1]).repeat(len(self.index), axis=0)

    def inverse(self, s: Array) -> Array:
        return _mirrored(s) / _determinant(s)

    def depth(self, s: Array) -> Array:
        return _lengths(s) - s[:, :1]

    def pattern(self, extra: Array) -> tuple[Array, Array]:
        return np.repeat(extra, self.index.shape[1]), np.hstack([self.index] * 2).ravel()

    def scale(self, diagonal: Array, extra: Array) -> Array:
        self._roots = roots = np.sqrt(_determinant(self.s)), np.sqrt(_determinant(self.z))
        s, z = self.s / roots[0], self.z / roots[1]
        self._w = w = (z + _mirrored(s)) / np.sqrt(2 + 2 * dots(s, z))
        self._size, length = roots[1] / roots[0], _lengths(w)
        w[:, :1] = np.sqrt(1 + length**2)
        stretch = 2 * length * (length + w[:, :1])
        axis = np.hstack([np.ones_like(length), w[:, 1:] / np.maximum(length, 1e-300)])
        diagonal[self.index] += self._size
        diagonal[extra] = self.extra_signs
        stiff = np.sqrt(self._size * stretch / 2) * axis
        return np.hstack([stiff, _mirrored(stiff) / np.sqrt(1 + stretch)])

    def correction(self, ds: Array, dz: Array) -> Array:
        w = self._w
        left, right, at = _rotated(w, ds), _rotated(_mirrored(w), dz), _rotated(w, self.s)
        product = left[:, :1] * right + right[:, :1] * left
        product[:, :1] = dots(left, right)
        head = dots(_mirrored(at), product) / self._roots[0] ** 2
        return _rotated(w, np.hstack([head, (product - head * at)[:, 1:] / at[:, :1]]))

    def rates(self, ds: Array, dz: Array, is_final: bool) -> tuple[float, float]:
        primal, dual = (
            float((self.depth(_rotated(_mirrored(at) / root, change)) / root).max())
            for at, root, change in zip((self.s, self.z), self._roots, (ds, dz))
        )
        return primal, dual


class Semidefinite(Cone):
    """A block is a lower triangle by rows, with sqrt(2) off the diagonal. H(X) is M X M."""

    def __init__(self, family: Family, units: Units) -> None:
        self._order = math.isqrt(2 * family.variables.shape[1])
        self._rows, self._columns = np.tril_indices(self._order)
        self._factor = np.where(self._rows == self._columns, 1.0, math.sqrt(2))
        super().__init__(family, units)

    def _full(self, u: Array) -> Array:
        full = np.empty((len(u), self._order, self._order))
        full[:, self._rows, self._columns] = full[:, self._columns, self._rows] = u / self._factor
        return full

    def _packed(self, full: Array) -> Array:
        return full[:, self._rows, self._columns] * self._factor

    def centre(self) -> Array:
        return np.tile(1.0 * (self._rows == self._columns), (len(self.index), 1))

    def inverse(self, s: Array) -> Array:
        return self._packed(np.linalg.inv(self._full(s)))

    def depth(self, s: Array) -> Array:
        return -np.linalg.eigvalsh(self._full(s))[:, :1]

    def add_normal(self, point: Array, floor: float, nodes: Nodes) -> tuple[float, float, float]:
        gap, worst, _ = super().add_normal(point, floor, nodes)
        logs = np.flatnonzero(self._log_weight)
        index, weight = self.index[logs], self._log_weight[logs]
        nodes.normal[index] = -weight * self.inverse(point[index])
        return gap, worst, -float(weight[:, 0] @ np.linalg.slogdet(self._full(point[index]))[1])

    def scale(self, diagonal: Array, extra: Array) -> Array:
        of_s, of_z = (np.linalg.cholesky(self._full(u)) for u in (self.s, self.z))
        left, self._spectrum, right = np.linalg.svd(of_z.mT @ of_s)
        root = np.sqrt(self._spectrum)[:, :, None]
        #: These take s and z to the same diagonal matrix, of the spectrum.
        self._maps = left.mT @ of_z.mT / root, right @ of_s.mT / root
        middle = self._maps[0].mT @ self._maps[0]
        by_row, by_column = middle[:, self._rows], middle[:, self._columns]
        hessian = by_row[:, :, self._rows] * by_column[:, :, self._columns]
        hessian += by_row[:, :, self._columns] * by_column[:, :, self._rows]
        hessian *= np.outer(self._factor, self._factor / 2)
        diagonal[self.index] += hessian.diagonal(axis1=1, axis2=2)
        return hessian[:, np.tri(len(self._factor), k=-1, dtype=bool)]

    def _scaled(self, ds: Array, dz: Array) -> list[Array]:
        return [to @ self._full(change) @ to.mT for to, change in zip(self._maps, (ds, dz))]

    def correction(self, ds: Array, dz: Array) -> Array:
        product = np.matmul(*self._scaled(ds, dz))
        divided = (product + product.mT) / (self._spectrum[:, None] + self._spectrum[:, :, None])
        return self._packed(self._maps[0].mT @ divided @ self._maps[0])

    def rates(self, ds: Array, dz: Array, is_final: bool) -> tuple[float, float]:
        roots = np.sqrt(self._spectrum[:, None] * self._spectrum[:, :, None])
        primal, dual = (-np.linalg.eigvalsh(u / roots)[:, 0].min() for u in self._scaled(ds, dz))
        return float(primal), float(dual)
