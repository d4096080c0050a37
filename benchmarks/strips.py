"""Exact observables and masses of narrow strips, from a transfer matrix on a plain grid.

It shares no code with the package's exact solutions.
"""

import functools
import math

import numpy as np

import phi4nb as p4

DEPTH = 26  # the grid ends where a slice's weight has fallen by e^-26
SPACING = 1.05  # in widths of one site; sums over a Gaussian are then right to e^(-2π²/1.05²)
N_STATES, N_ITERATIONS = 110, 14


class Strip:
    """The leading states of a `Phi4` on the shape (width, N_T) or (N_T,)."""

    def __init__(self, theory: p4.Phi4, n_states: int = N_STATES, spacing: float = SPACING) -> None:
        self.theory, self.n_t, self.width = theory, theory.shape[-1], theory.spatial_volume
        self.grid = self._grid(spacing)
        self.sites = np.reshape(
            np.meshgrid(*[self.grid] * self.width, indexing="ij"), (self.width, -1)
        )
        self.values, self.vectors = self._leading_states(theory.kappa, n_states)
        self.top, self.values = self.values[0], self.values / self.values[0]
        self.z = (self.values**self.n_t).sum()

    def _potential(self, phi: np.ndarray) -> np.ndarray:
        lam = self.theory.lam
        return (1 - 2 * lam) * phi**2 + lam * phi**4 - self.theory.h * phi

    def _grid(self, spacing: float) -> np.ndarray:
        lam, bonds = self.theory.lam, 2 * self.theory.ndim * abs(self.theory.kappa)
        phi = np.linspace(0, 30, 30_000)
        ordered = np.minimum(self._potential(phi), self._potential(-phi)) - bonds * phi**2
        alone = (1 - 2 * lam) * phi**2 + lam * phi**4  # one site far out, its neighbours less so
        rise = ordered - ordered.min() + 0.4 * bonds * (phi - phi[ordered.argmin()]) ** 2
        reach = phi[rise < DEPTH * 0.75].max()
        curvature = np.gradient(np.gradient(alone, phi), phi)[ordered.argmin()]
        stiffness = max(curvature, 2) + 7 * math.sqrt(lam)
        n_points = math.ceil(2 * reach * math.sqrt(stiffness) / spacing) + 1
        return np.linspace(-reach, reach, n_points if self.width > 1 else 3 * n_points)

    def _leading_states(self, kappa: float, n_states: int, start=None) -> tuple:
        within = self._potential(self.sites).sum(0)
        if self.theory.ndim > 1:
            within -= 2 * kappa * (self.sites * np.roll(self.sites, 1, 0)).sum(0)
        # Each bond in time is written as a Gaussian, so that no factor overflows.
        bond = np.exp(-abs(kappa) * np.subtract.outer(self.grid, np.sign(kappa) * self.grid) ** 2)
        half = np.exp((abs(2 * kappa) * (self.sites**2).sum(0) - within) / 2)[:, None]

        def apply(block: np.ndarray) -> np.ndarray:
            block = half * block
            for axis in range(self.width):
                block = bond @ block.reshape(len(bond) ** axis, len(bond), -1)
            return half * block.reshape(len(half), -1)

        n_states = min(n_states, len(half))
        basis = (
            np.random.default_rng(0).normal(size=(len(half), n_states)) if start is None else start
        )
        for _ in range(N_ITERATIONS if start is None else 2):
            basis = np.linalg.qr(apply(basis)).Q
        values, rotation = np.linalg.eigh(basis.T @ apply(basis))
        order = np.argsort(-abs(values) * (1 + 1e-13 * np.sign(values)))
        return values[order], basis @ rotation[:, order]

    def _between_states(self, operator: np.ndarray) -> np.ndarray:
        return self.vectors.T @ (operator[:, None] * self.vectors)

    def _slice_wave(self, staggered: bool) -> np.ndarray:
        momentum = staggered * 2 * np.pi * (self.width // 2) / self.width
        return np.exp(1j * momentum * np.arange(self.width)) @ self.sites / math.sqrt(self.width)

    def correlator(self) -> np.ndarray:
        wave, times = self._slice_wave(False).real, np.arange(self.n_t)[:, None]
        overlaps = self._between_states(wave) ** 2
        found = (self.values ** (self.n_t - times) @ overlaps * self.values**times).sum(1)
        found[0] = self._between_states(wave**2).diagonal() @ self.values**self.n_t
        return found / self.z

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies above the vacuum, and each one's share of the correlator's first step."""
        wave = self._slice_wave(self.theory.kappa < 0)
        overlaps = abs(self.vectors.T @ (wave * self.vectors[:, 0]))[1:] ** 2
        sizes = abs(self.values[1:]).clip(1e-300)
        return -np.log(sizes), overlaps * (1 - sizes) / (overlaps @ (1 - sizes))

    @functools.cached_property
    def _magnetization_density(self) -> tuple[np.ndarray, np.ndarray]:
        """M and its probabilities, by a Fourier series in Z at imaginary fields."""
        totals, groups = np.unique(self.sites.sum(0).round(9), return_inverse=True)
        parts = [self.vectors[groups == i] for i in range(len(totals))]
        projectors = np.array([self.values[:, None] * (part.T @ part) for part in parts])
        reach, n_sites = 1.2 * self.grid[-1], self.theory.n_sites
        m = np.linspace(-reach, reach, 20_001)
        density = np.ones_like(m)
        for wave_number in np.pi / reach * np.arange(1, 3000):
            phases = wave_number * totals / n_sites
            step = np.tensordot(np.cos(phases), projectors, 1)
            step = step + 1j * np.tensordot(np.sin(phases), projectors, 1)
            transform = np.trace(np.linalg.matrix_power(step, self.n_t)) / self.z
            density += 2 * (transform * np.exp(-1j * wave_number * m)).real
            if np.abs(np.linalg.matrix_power(step, self.n_t)).max() < 1e-10:
                break
        return m, density / density.sum()

    def _specific_heat(self) -> float:
        kappa, step = self.theory.kappa, 2e-4

        def log_z(at: float) -> float:
            values, _ = self._leading_states(at, len(self.values), self.vectors)
            return math.log(((values / self.top) ** self.n_t).sum())

        bend = log_z(kappa + step) - 2 * log_z(kappa) + log_z(kappa - step)
        return kappa**2 * bend / step**2 / self.theory.n_sites

    def observables(self) -> dict:
        (m, chances), n_sites = self._magnetization_density, self.theory.n_sites
        first, size, second, fourth = (chances @ each for each in (m, abs(m), m**2, m**4))
        correlator = self.correlator()
        propagator = np.fft.fft(correlator).real
        radicand = (propagator[0] - n_sites * first**2) / propagator[1] - 1
        length = np.sign(radicand) * abs(radicand) ** 0.5 / (2 * math.sin(math.pi / self.n_t))
        return {
            "magnetization": first,
            "abs_magnetization": size,
            "susceptibility": n_sites * (second - size**2),
            "two_point_susceptibility": n_sites * second,
            "binder_cumulant": 1 - fourth / (3 * second**2),
            "specific_heat": self._specific_heat(),
            "correlator": correlator,
            "propagator": propagator,
            "correlation_length": length,
        }
