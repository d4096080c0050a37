"""A critical 64×64 in float64, and with torch in the place of the flow's kernels."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import phi4nb as p4
from common import check, finish, show

CRITICAL = p4.Phi4((64, 64), 0.2705, 0.022)
PARTS = ("kernels", "float64", "torch")


@contextmanager
def without_the_flows_kernels() -> Iterator[None]:
    """All of a flow's work is then done in torch, on the caller's device. Chains stay compiled."""
    with (
        mock.patch.object(p4.MultiscaleFlow, "has_kernels", False),
        mock.patch("phi4nb.support.devices._ONLY_SAMPLING", mock.Mock(get=lambda: False)),
        mock.patch("phi4nb.support.context.is_quicker_on_a_gpu", lambda *_: True),
    ):
        yield


def measure(part: str, device: str) -> p4.FreeEnergy:
    if part == "torch":
        with without_the_flows_kernels():
            return p4.free_energy(CRITICAL, seed=0, device=device)
    return p4.free_energy(CRITICAL, seed=0, dtype="float64" if part == "float64" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--device", default="cpu", help="for the part in torch")
    options = parser.parse_args()
    found = {part: measure(part, options.device) for part in options.parts}
    rows = [[part, f"{r.ess:.3f}", r.log_z, f"{r.seconds:.0f} s"] for part, r in found.items()]
    show(str(CRITICAL), ["run", "ESS", "ln Z", "time"], rows)
    check("all reliable", all(result.reliable for result in found.values()), at_least=1)
    if "float64" in found:
        check("error in float64", found["float64"].log_z.error, at_most=0.01)
        check("its seconds", found["float64"].seconds, at_most=300)
    if {"kernels", "torch"} <= found.keys():
        check("ESS that torch loses", found["kernels"].ess - found["torch"].ess, at_most=0.05)
    finish()


if __name__ == "__main__":
    main()
