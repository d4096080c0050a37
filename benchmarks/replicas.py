"""Two copies of a ring, glued along a part of it: the second Rényi entropy."""

import numpy as np
import torch

import phi4nb as p4


def glued(
    n_sites: int, n_times: int, mass: float, strength: float, quartic: float = 0.0
) -> p4.CustomAction:
    """At `strength` 1, half of the ring goes over to the other copy once in each lap of time."""

    def action(phi: torch.Tensor) -> torch.Tensor:
        phi = phi.unflatten(1, (2, n_sites))  # (batch, copy, site, time)
        plain = sum((phi - phi.roll(1, axis)).square() for axis in (2, 3)) + mass**2 * phi.square()
        apart = phi[:, 0, : n_sites // 2] - phi[:, 1, : n_sites // 2]
        plain = plain + 2 * quartic * phi**4 if quartic else plain
        return plain.sum((1, 2, 3)) / 2 + strength * (apart[..., 0] * apart[..., -1]).sum(1)

    return p4.CustomAction(action, (2 * n_sites, n_times), z2_symmetric=True, name="replicas")


def gaussian_log_z(theory: p4.CustomAction) -> float:
    """From the determinant, for an action that is quadratic."""
    basis = torch.eye(theory.n_variables, dtype=torch.float64).view(-1, *theory.field_shape)
    matrix = -theory.force(basis).flatten(1).numpy()
    return float(theory.n_variables * np.log(2 * np.pi) - np.linalg.slogdet(matrix)[1]) / 2
