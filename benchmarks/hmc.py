"""The HMC kernel against BlackJAX and torch, the paper's whole baseline, and the Γ method."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from scipy import signal

import phi4nb as p4
from common import best_time, check, finish, peak_gigabytes, show
from phi4nb.mcmc.hmc import make_sampler
from phi4nb.support.context import RunContext

N_CHAINS, N_LEAPFROG = 64, 10


def our_rate(theory: p4.Phi4, backend: str, n_steps: int) -> float:
    """Trajectories a second, in float64, with every record taken."""
    sampler = make_sampler(theory, N_CHAINS, RunContext(seed=0), backend=backend)
    chain = p4.Chain.empty(sampler)
    return N_CHAINS * n_steps / best_time(lambda: chain.extend(n_steps, progress=False))


def blackjax_rate(theory: p4.Phi4, n_steps: int) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)
    import blackjax
    import jax.numpy as jnp

    def log_density(flat: jax.Array) -> jax.Array:
        phi = flat.reshape(theory.shape)
        hopping = phi * (jnp.roll(phi, -1, 0) + jnp.roll(phi, -1, 1))
        return jnp.sum(
            2 * theory.kappa * hopping - (1 - 2 * theory.lam) * phi**2 - theory.lam * phi**4
        )

    kernel = blackjax.hmc(log_density, 0.1, jnp.ones(theory.n_sites), N_LEAPFROG)

    def step(states: tuple, key: jax.Array) -> tuple:
        states, info = jax.vmap(kernel.step)(jax.random.split(key, N_CHAINS), states)
        return states, (states.position.mean(1), info.is_accepted)

    run = jax.jit(lambda states, keys: jax.lax.scan(step, states, keys))
    start = jax.vmap(kernel.init)(jnp.full((N_CHAINS, theory.n_sites), 2.0))
    keys = jax.random.split(jax.random.key(0), n_steps)
    return N_CHAINS * n_steps / best_time(lambda: jax.block_until_ready(run(start, keys)))


def papers_baseline() -> tuple[p4.Estimate, bool, float, float]:
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        result = p4.free_energy(
            p4.Phi4((64, 8), 0.3, 0.022), "hmc", ladder="paper", n_samples=5_600_000, seed=0
        )
    return result.log_z, result.reliable, result.seconds, peak_gigabytes()


def speeds() -> None:
    rows, costs = [], []
    for shape in [(16, 8), (64, 8), (32, 32), (128, 128)]:
        theory = p4.Phi4(shape, 0.3, 0.022)
        n_steps = max(2**21 // theory.n_sites, 100)
        ours = our_rate(theory, "numba", n_steps)
        costs.append(1e9 / ours / theory.n_sites)
        rows.append([shape, f"{ours:,.0f}", f"{costs[-1]:.1f}", "", ""])
        if shape[1] == 8:
            others = blackjax_rate(theory, n_steps // 16), our_rate(theory, "torch", n_steps // 32)
            rows[-1][3:] = [f"{rate:,.0f} ({ours / rate:.0f}×)" for rate in others]
            check(f"{shape}: over BlackJAX", ours / others[0], at_least=8)
            check(f"{shape}: over torch", ours / others[1], at_least=10)
    check("spread of the cost per site", max(costs) / min(costs), at_most=2)
    title = f"Trajectories a second, {torch.get_num_threads()} threads"
    show(title, ["lattice", "numba", "ns a site", "BlackJAX", "torch"], rows)


def gamma_speeds() -> None:
    for a in (0.5, 0.999):
        history = signal.lfilter([1], [1, -a], np.random.default_rng(0).normal(size=5_600_000))
        ours = best_time(lambda history=history: p4.gamma_method(history), repeats=1)
        theirs = best_time(p4.to_pyerrors(history).gamma_method, repeats=1)
        check(
            f"Γ method at ρ(1) = {a}: {ours:.2f} s over pyerrors' {theirs:.2f} s",
            ours / theirs,
            at_most=1,
        )


def main() -> None:
    speeds()
    gamma_speeds()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        log_z, reliable, seconds, memory = pool.submit(papers_baseline).result()
    check(
        f"the paper's baseline on 64×8 (ln Z {log_z}, reliable {reliable}): seconds",
        seconds,
        at_most=75,
    )
    check("its peak GB", memory, at_most=1)
    finish()


if __name__ == "__main__":
    main()
