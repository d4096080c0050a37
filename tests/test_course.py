"""Every exercise has a cell to work in, a check that can fail, and a solution elsewhere."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import phi4nb as p4
from phi4nb.course import check
from phi4nb.course.exercises import EXERCISES

ROOT = Path(__file__).parents[1]
TUTORIALS = ROOT / "nbs" / "tutorials"


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("exercise", EXERCISES)
def test_an_exercise_is_asked_and_solved(exercise):
    (chapter,) = TUTORIALS.glob(f"{exercise.split('.')[0]}_*.ipynb")
    cells = code_cells(chapter)
    (place,) = [i for i, cell in enumerate(cells) if cell.startswith(f'check("{exercise}"')]
    assert re.match(r"\w+ = None", cells[place - 1])
    assert all("= None" in cell or cell.startswith("check(") for cell in cells[place:])
    solution = "\n".join(code_cells(TUTORIALS / "solutions" / chapter.name))
    assert re.search(rf'check\("{exercise}", \w+, strict=True\)', solution)


WRONG = [None, -7.0, 1e6, "text", [1, 2], lambda *given: 0.123, p4.Estimate(-7, 1e-3), KeyError()]


@pytest.mark.parametrize("exercise", EXERCISES)
def test_wrong_answers_get_a_sentence_and_never_pass(exercise, capsys):
    for answer in WRONG:
        check(exercise, answer)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(WRONG) and not any("Right" in line for line in lines)
    assert not re.search(r"attribute|operand|callable|not supported|Error:", " ".join(lines))


def vacuum_with_math(kappa, lam):
    return math.sqrt((2 * kappa + 2 * lam - 1) / (2 * lam))


@pytest.mark.parametrize(
    ("exercise", "answer", "verdict"),
    [
        ("1.1", lambda lam, kappa: np.sqrt((4 * kappa + 2 * lam - 1) / 2 / lam), "Right"),
        ("1.1", lambda k, c: torch.tensor((4 * k + 2 * c - 1) / 2 / c).sqrt(), "Right"),
        ("1.1", vacuum_with_math, "two forward bonds"),
        ("1.1", lambda k, lam: ((2 * k + 2 * lam - 1) / 2 / lam) ** 0.5, "two forward bonds"),
        ("1.1", lambda kappa: kappa, "other arguments"),
        ("1.1", lambda kappa, lam: print, "gives a function"),
        ("1.1", lambda kappa, lam: None, "`return` missing"),
        ("1.1", lambda kappa, lam: (0.239, 2.35), "should give one number"),
        ("1.1", lambda kappa, lam: sqrt(kappa), "NameError"),  # noqa: F821
        ("1.1", 0.239, "def answer(kappa, lam)"),
        ("1.2", 0.5, "close"),
        ("1.2", np.array([0.241]), "its factor"),
        (2.1, torch.tensor(2.6), "Right"),
        ("2.1", 0.25, "upside down"),
        ("2.1", 16, "variances"),
        ("2.1", math.nan, "nan"),
        ("2.2", 0.5, "no error"),
        ("2.2", (0.5, 0.01), "p4.Estimate(value, error)"),
        ("2.2", p4.Estimate(0.5, 0), "Measure it"),
        ("2.2", p4.Estimate(0.51, 0.04), "5 times as many samples"),
        ("2.2", p4.Estimate(0.51, 1e-4), "Check that error"),
        ("2.2", p4.Estimate(1.99, 0.02), "upside down"),
        ("4.1", p4.Estimate(4.93, 0.02), "Add ln Z at"),
        ("4.2", {"up": p4.Estimate(63, 1), "down": 75.6}, "Right"),
        ("4.2", np.array([75.6, 63.2]), "wrong order"),
        ("6.1", p4.Estimate(115.5, 0.26), "right within its error"),
        ("6.1", p4.Estimate(115.7, 8), "of one sample"),
        ("6.1", p4.free_energy(p4.Phi4((2,), 0, 0), "exact"), "a whole FreeEnergy"),
        ("6.2", 0.7, "not within 0.003"),
        ("8.2", ValueError, "refusal = error"),
        ("9.1", 0.0218, "percent"),
    ],
)
def test_what_students_really_answer(exercise, answer, verdict, capsys):
    check(exercise, answer)
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize("exercise", EXERCISES)
def test_a_tolerance_is_stated_and_no_slip_is_a_right_answer(exercise):
    (chapter,) = TUTORIALS.glob(f"{exercise.split('.')[0]}_*.ipynb")
    cells, found = code_cells(chapter), EXERCISES[exercise]
    (place,) = [i for i, cell in enumerate(cells) if cell.startswith(f'check("{exercise}"')]
    assert cells[place - 1].endswith(f"# {found.form}")
    for (low, high), sentence in found.slips.items():
        assert sentence in found.verdict(p4.Estimate((low + high) / 2, (high - low) / 100))


@pytest.mark.parametrize("number", range(1, 17))
def test_a_chapter_needs_no_clock_and_ends_with_its_way_on(number):
    (chapter,) = TUTORIALS.glob(f"{number}_*.ipynb")
    *earlier, last = ("".join(c["source"]) for c in json.loads(chapter.read_text("utf-8"))["cells"])
    assert last.startswith("**Next") and not re.search(r"Next:|\[The next", "".join(earlier))
    assert number == 16 or f"]({number + 1}_" in last
    solution = code_cells(TUTORIALS / "solutions" / chapter.name)
    assert "max_seconds" not in "".join(earlier + solution)


def test_the_page_for_lecturers_lists_every_chapter():
    page = (ROOT / "docs" / "teaching.md").read_text("utf-8")
    assert all(chapter.name in page for chapter in TUTORIALS.glob("*.ipynb"))


def test_the_citation_names_this_version():
    assert f"\nversion: {p4.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
