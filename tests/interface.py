"""The public interface as plain data. Run this file to record a release."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import phi4nb as p4
from phi4nb import cli, course
from phi4nb.theory.base import Theory

MODULES = [p4, p4.checks, p4.plots, p4.widgets, p4.paper, course]
THEORY = p4.Phi4((4, 2), 0.2, 0.5)
DATA = Path(__file__).parent / "data"
TABLES = {  # a saved sample of each thing that `export` takes
    "format-1": ["result", "scan", "equation-of-state"],
    "format-2": ["mass", "interface", "effective-potential", "critical-point", "field-scan"],
}
OPERATORS = """add radd sub rsub mul rmul truediv rtruediv pow rpow neg abs float format len iter
    getitem""".split()  # noqa: SIM905
# What theories and flows tell the rest of the package. docs/api.md does not list these.
INTERNAL = """unstaggered vacuum stiffness has_high_barrier has_shifted_vacua periodic
    energy local_action tether path vacua couplings on_lattice leading_sum more_sums lattice
    staggered_axes has_clusters has_odd_sites is_smooth
    leading_sum_name action_from_sums energy_from_sums sampling_rows sampling_threads
    compiled_gradients path_gradient_sweep input_scale fingerprint recheck""".split()  # noqa: SIM905


def arguments(function):
    """Each argument as `name`, `name=default` or `*name`, in order, with `*` before keywords."""
    signature = inspect.signature(function)
    bare = [item.replace(annotation=item.empty) for item in signature.parameters.values()]
    by_position = [str(item) for item in bare if item.kind != item.KEYWORD_ONLY]
    by_keyword = [str(item) for item in bare if item.kind == item.KEYWORD_ONLY]
    return [*by_position, "*", *by_keyword]


def our_members(kind):
    """What a class defines or inherits within the package, operators included."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("phi4nb")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, Theory | p4.Flow):
        names -= set(INTERNAL)
    dunders = {f"__{operator}__" for operator in OPERATORS}
    return sorted(name for name in names if not name.startswith("_") or name in dunders)


def names():
    """Every public name, with its arguments if it takes any."""
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in MODULES
        for name in module.__all__
    }
    # Users never build these, but calls hand them out.
    scan = p4.load(DATA / "format-1" / "scan.phi4")
    handed_out = {
        "gamma_method()": p4.gamma_method(np.sin(np.arange(5000.0) ** 2)),
        "Flow.history": p4.NiceFlow(THEORY).history,
        "FreeEnergy.ladder": scan[0].ladder,
        "Scan.curve()": scan.pressure,
    }
    classes = {name: item for name, item in public.items() if inspect.isclass(item)}
    classes |= {name: type(item) for name, item in handed_out.items()}
    found = {
        name: None if item is p4.ReliabilityWarning else arguments(item)
        for name, item in public.items()
    }
    for name, kind in classes.items():
        for member in our_members(kind):
            value = getattr(kind, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[f"{name}.{member}"] = arguments(value) if is_method else None
    return found


def attributes():
    """The attributes that objects get when they are built."""
    examples = [
        p4.NiceFlow(THEORY),
        p4.CustomAction(THEORY.action, THEORY.shape),
        p4.Ensemble(THEORY, np.ones((2, *THEORY.shape)), warn=False),
        p4.widgets.MagnetizationView(start=False),
        p4.widgets.FreeEnergyView(start=False),
        p4.widgets.LearningView(start=False),
        p4.widgets.PhaseDiagramView(start=False),
        p4.widgets.ScalingView(start=False),
    ]
    return {
        type(item).__name__: sorted(name for name in vars(item) if not name.startswith("_"))
        for item in examples
    }


def flags():
    """Every flag of every command."""
    parser, found = cli._parser(), {}
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command, subparser in {"phi4nb": parser, **commands.choices}.items():
        for action in subparser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "required": action.required,
                    "takes_a_value": action.nargs != 0,
                    "default": action.default,
                    "choices": action.choices and list(action.choices),
                }
    return found


def key_paths(tree, prefix=""):
    if isinstance(tree, list):
        below = {path for item in tree for path in key_paths(item, f"{prefix}[]")}
    elif isinstance(tree, dict):
        below = {path for key in tree for path in key_paths(tree[key], f"{prefix}.{key}")}
    else:
        below = set()
    return sorted(below | {prefix})


def printed_json(line, *more):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli.main([*line.split(), *more, "--json"]) == 0
    return json.loads(output.getvalue())


def keys():
    """The keys of all JSON output, and the columns of all CSV output."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(history := Path(folder, "history.txt"), np.sin(np.arange(100.0) ** 2))
        exact = "free-energy --shape 4x2 --kappa 0.2 --lam 0.5 --method exact"
        scan = "scan --shape 4x2 --kappas 0.1,0.2 --lam 0.5 --n-samples 1000 --seed 0"
        found = {
            "free-energy --json": key_paths(printed_json(exact)),
            "scan --json": key_paths(printed_json(scan)),
            "analyze --json": sorted(printed_json("analyze", str(history))),
        }
        for format_, name in [(key, name) for key in TABLES for name in TABLES[key]]:
            item = p4.load(DATA / format_ / f"{name}.phi4")
            p4.export(item, as_json := Path(folder, "table.json"))
            p4.export(item, as_csv := Path(folder, "table.csv"))
            found[f"{name}.json"] = key_paths(json.loads(as_json.read_text()))
            found[f"{name}.csv"] = as_csv.read_text("utf-8-sig").splitlines()[0].split(",")
    return found


def describe():
    return {"names": names(), "attributes": attributes(), "flags": flags(), "keys": keys()}


if __name__ == "__main__":
    sections = [  # one entry a line
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in part.items())
        + "\n}"
        for title, part in describe().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
