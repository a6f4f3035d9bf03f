"""The exponential and power cones, with Dahl and Andersen's scaling and correction.

Each has the barrier -log(psi(s)) - sum_k c_k log(s_k), of degree 3.
"""

from abc import abstractmethod

import numpy as np

from asynppg.backend.common.arrays import Array
from asynppg.backend.local.cones import Cone, dots

_NEWTON_STEPS = 7
# A step may take a block this far from its own central path, where the measure is 1.
_FARTHEST = 10.0
_EYE = np.eye(3)


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)


class Nonsymmetric(Cone):
    @abstractmethod
    def _psi(self, s: Array) -> tuple[Array, Array, Array]:
        """psi, its gradient and c. They must hold for complex s."""

    @abstractmethod
    def _curvature(self, s: Array) -> Array:
        """The Hessian of psi."""

    @abstractmethod
    def _margin(self, s: Array) -> Array:
        """Positive inside the cone, and otherwise not, or NaN."""

    @abstractmethod
    def _dual_margin(self, z: Array) -> Array: ...

    @abstractmethod
    def _conjugate(self, z: Array) -> Array:
        """The s whose inverse is z."""

    def inverse(self, s: Array) -> Array:
        psi, slope, c = self._psi(s)
        return slope / psi + c / np.where(c > 0, s, 1.0)

    def _hessian(self, s: Array) -> Array:
        psi, slope, c = self._psi(s)
        of_logs = (c / np.where(c > 0, s, 1.0) ** 2)[..., None] * _EYE
        return _outer(slope / psi, slope / psi) - self._curvature(s) / psi[:, :, None] + of_logs

    def depth(self, s: Array) -> Array:
        high = 8 * np.abs(s).max(axis=1, keepdims=True) + 1e-300
        low = -high
        for _ in range(20):
            middle = (low + high) / 2
            inside = self._margin(s + middle * self._centre)[:, None] > 0
            low, high = np.where(inside, low, middle), np.where(inside, middle, high)
        return high

    def holds(self, s: Array, z: Array) -> bool:
        return bool((self._margin(s) > 0).all() and (self._dual_margin(z) > 0).all())

    def scale(self, diagonal: Array, extra: Array) -> Array:
        s, z, inverse = self.s, self.z, self._inverse
        self._barrier_hessian = hessian = self._hessian(s)
        shadow, mu = self._conjugate(z), dots(s, z) / 3
        shadow_mu = dots(shadow, inverse) / 3
        off_s, off_z = s - mu * shadow, z - mu * inverse
        # The scaling is fixed on the plane of s and its shadow. Across it, it follows the Hessian.
        across = np.cross(s, off_s)
        scaling = _outer(z, z / (3 * mu)) + _outer(off_z, off_z / dots(off_s, off_z))
        bend = mu / dots(across, self._solve(across))
        scaling += _outer(across, across * bend)
        # On the central path these differences are rounding, and the Hessian is the scaling.
        is_off = (mu * shadow_mu > 1 + 1e-6)[:, 0] & np.isfinite(scaling).all(axis=(1, 2))
        scaling = np.where(is_off[:, None, None], scaling, mu[:, :, None] * hessian)
        diagonal[self.index] += scaling.diagonal(axis1=1, axis2=2)
        return scaling[:, *np.tril_indices(3, -1)]

    def _solve(self, right: Array) -> Array:
        """With the Hessian of the barrier."""
        size = np.sqrt(np.einsum("kii->ki", self._barrier_hessian))
        even = self._barrier_hessian / _outer(size, size) + 1e-15 * _EYE
        return np.linalg.solve(even, (right / size)[:, :, None])[:, :, 0] / size

    def correction(self, ds: Array, dz: Array) -> Array:
        # A complex step gives the third derivative to full precision.
        third = self._hessian(self.s + 1e-30j * ds).imag * 1e30
        return -0.5 * _times(third, self._solve(dz))

    def rates(self, ds: Array, dz: Array, is_final: bool) -> tuple[float, float]:
        def is_safe(length: float) -> bool:
            s, z = self.s + length * ds, self.z + length * dz
            if not self.holds(s, z):
                return False
            if not is_final:
                return True
            distance = dots(s, z) * dots(self._conjugate(z), self.inverse(s)) / 9
            return bool((distance <= _FARTHEST).all())

        low = high = 1.02
        while low > 1e-6 and not is_safe(low):
            low, high = low / 2, low
        for _ in range(5 if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if is_safe(middle) else (low, middle)
        return 1 / low, 1 / low


class Exponential(Nonsymmetric):
    """psi(x, y, t) = y log(t / y) - x."""

    def centre(self) -> Array:
        return np.tile([-0.8278, 0.8051, 1.2909], (len(self.index), 1))

    def _psi(self, s: Array) -> tuple[Array, Array, Array]:
        x, y, t = s.T
        log = np.log(t / y)
        slope = np.column_stack([-np.ones_like(x), log - 1, y / t])
        return (y * log - x)[:, None], slope, np.array([0.0, 1.0, 1.0])

    def _curvature(self, s: Array) -> Array:
        _, y, t = s.T
        along = np.column_stack([0 * y, 1 / y, -1 / t])
        return -_outer(along, y[:, None] * along)

    def _margin(self, s: Array) -> Array:
        x, y, t = s.T
        return y * (np.log(t) - np.log(y)) - x

    def _dual_margin(self, z: Array) -> Array:
        u, v, w = z.T
        return 1 - v / u + np.log(w) - np.log(-u)

    def _conjugate(self, z: Array) -> Array:
        (u, _, w), margin = z.T, self._dual_margin(z)
        q = margin / 2
        for _ in range(_NEWTON_STEPS):  # It rises to the root of q + log(1 + q) = margin.
            q -= (q + np.log1p(q) - margin) * (1 + q) / (2 + q)
        y, t = -1 / (u * q), (1 + 1 / q) / w
        return np.column_stack([y * np.log(t / y) + 1 / u, y, t])


class Power(Nonsymmetric):
    """psi(x, y, t) = x^(2a) y^(2 - 2a) - t^2."""

    @property
    def _powers(self) -> Array:
        return np.hstack([self.parameters[:, :1], 1 - self.parameters[:, :1]])

    def centre(self) -> Array:
        return np.column_stack([np.sqrt(1 + self._powers), np.zeros(len(self.index))])

    def _mean(self, s: Array) -> Array:
        return np.exp(dots(self._powers, np.log(s[:, :2])))

    def _psi(self, s: Array) -> tuple[Array, Array, Array]:
        mean, t, powers = self._mean(s), s[:, 2:], self._powers
        slope = np.hstack([2 * mean**2 * powers / s[:, :2], -2 * t])
        return (mean - t) * (mean + t), slope, np.hstack([1 - powers, np.zeros(t.shape)])

    def _curvature(self, s: Array) -> Array:
        square, logs = self._mean(s) ** 2, 2 * self._powers / s[:, :2]
        curvature = np.zeros((len(s), 3, 3), dtype=s.dtype)
        curvature[:, :2, :2] = _outer(logs, square * logs)
        curvature[:, [0, 1], [0, 1]] -= square * logs / s[:, :2]
        curvature[:, 2, 2] = -2
        return curvature

    def _margin(self, s: Array) -> Array:
        return self._mean(s)[:, 0] - np.abs(s[:, 2])

    def _dual_margin(self, z: Array) -> Array:
        logs = dots(self._powers, np.log(z[:, :2] / self._powers))[:, 0]
        return np.minimum(2 * (logs - np.log(np.abs(z[:, 2]))), 80.0)

    def _conjugate(self, z: Array) -> Array:
        powers, margin = self._powers, self._dual_margin(z)[:, None]
        ratio, q = (1 + powers) / (2 * powers), np.expm1(margin) / 2
        for _ in range(_NEWTON_STEPS):  # In log(q), where q = psi / t^2.
            value = 2 * dots(powers, np.log1p(ratio * q)) - np.log1p(q)
            slope = 2 * dots(powers, ratio * q / (1 + ratio * q)) - q / (1 + q)
            q *= np.exp((margin - value) / slope)
        sides = (2 * powers / q + 1 + powers) / z[:, :2]
        return np.hstack([sides, -z[:, 2:] / 2 * self._mean(sides) ** 2 * q / (1 + q)])
