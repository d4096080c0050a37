"""Computes the live explorer of the site's front page, and writes it as a piece of HTML."""

import sys
from pathlib import Path

import phi4nb as p4
from phi4nb.widgets.explorer import EXACT_SECONDS
from phi4nb.widgets.picture import fragment_of


def main(path: Path) -> None:
    explorer = p4.explore()
    views = [explorer.magnetization, explorer.free_energy, explorer.phase_diagram, explorer.scaling]
    for view in views:
        view.wait(EXACT_SECONDS if view is explorer.free_energy else None).pause()
    pictures = {view.title: view._picture for view in views}
    path.write_text(fragment_of(pictures), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
