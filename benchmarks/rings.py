"""Own actions with exact answers: a ring of sites in any potential."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import phi4nb as p4


@dataclass(frozen=True)
class Ring:
    """S = Σ potential(φ) + stiffness (φ - sign φ')². A sign of -1 orders it like a checkerboard."""

    potential: Callable[[torch.Tensor], torch.Tensor]
    length: int
    stiffness: float
    reach: float  # no weight lies beyond ±reach
    z2_symmetric: bool = False
    sign: int = 1
    name: str = "ring"

    def action(self, phi: torch.Tensor) -> torch.Tensor:
        bonds = self.stiffness * (phi - self.sign * phi.roll(1, -1)) ** 2
        return (self.potential(phi) + bonds).sum(-1)

    def theory(self) -> p4.CustomAction:
        return p4.CustomAction(self.action, (self.length,), self.z2_symmetric, self.name)

    def _log_z(self, beta: float) -> float:
        """Of the action times `beta`, from a transfer matrix on a grid."""
        x, step = np.linspace(-self.reach, self.reach, int(50 * self.reach), retstep=True)
        potential = self.potential(torch.from_numpy(x)).numpy()
        lowest = potential.min()
        used = potential < lowest + 60
        x, half = x[used], (potential[used] - lowest) / 2
        bond = self.stiffness * np.subtract.outer(x, self.sign * x) ** 2
        values = np.linalg.eigvalsh(step * np.exp(-beta * (bond + np.add.outer(half, half))))
        trace = np.sum((values / values.max()) ** self.length)
        return self.length * (np.log(values.max()) - beta * lowest) + np.log(trace)

    def exact(self) -> tuple[float, float]:
        """ln Z and ⟨S⟩."""
        return self._log_z(1), (self._log_z(1 - 1e-5) - self._log_z(1 + 1e-5)) / 2e-5


def wells(
    centres: list[float], widths: list[float], depths: list[float], quartic: float = 0
) -> Callable:
    """A potential made of wells, which are Gaussian but for a `quartic` term."""
    table = torch.tensor([centres, widths, depths], dtype=torch.float64)

    def potential(x: torch.Tensor) -> torch.Tensor:
        centre, width, depth = table.to(x)
        square = ((x[..., None] - centre) / width) ** 2
        return -(depth - square / 2 - quartic * square**2).logsumexp(-1)

    return potential


def random_ring(rng: np.random.Generator) -> Ring:
    """A ring whose vacua are several, unequal or distant."""
    kind = str(rng.choice(["first order", "tilted", "wells", "distant", "staggered"]))
    length, stiffness = int(rng.integers(4, 25)), float(rng.uniform(0.5, 3))
    place, barrier, tilt = rng.uniform(2.5, 6), rng.uniform(1.5, 8), rng.uniform(-4, 4) / length

    def three_wells(x: torch.Tensor) -> torch.Tensor:
        square = (x / place) ** 2
        return 27 / 4 * barrier * square * (square - 1) ** 2 - (0.3 + tilt) * square

    def two_wells(x: torch.Tensor) -> torch.Tensor:
        return barrier * ((x / place) ** 2 - 1) ** 2 + tilt * x / place

    if kind == "first order":
        return Ring(three_wells, length, stiffness, 2 * place, True, name=kind)
    if kind == "staggered":
        return Ring(three_wells, length // 2 * 2, stiffness, 2 * place, True, -1, kind)
    if kind == "tilted":
        return Ring(two_wells, length, stiffness, 2.8 * place, name=kind)
    n_wells = int(rng.integers(2, 5))
    gaps = rng.uniform(*((8, 30) if kind == "distant" else (3, 6)), n_wells - 1)
    centres = np.r_[0, gaps.cumsum()]
    centres -= rng.choice(centres)
    widths = rng.uniform(0.25, 0.7, n_wells)
    # Depths that make up for the widths, more or less, so that the wells compete.
    depths = np.log(widths**-2 + 3 * stiffness) / 2 + rng.uniform(-3, 3, n_wells) / length
    # A flow fits Gaussian wells exactly, which would leave its error bar nothing to show.
    quartic = rng.uniform(0.01, 0.1)
    potential = wells(centres.tolist(), widths.tolist(), depths.tolist(), quartic)
    return Ring(potential, length, stiffness, np.abs(centres).max() + 8, name=kind)
