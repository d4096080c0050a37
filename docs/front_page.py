"""Computes the live explorer of the site's front page, and writes it as a piece of HTML."""

import sys
from pathlib import Path

import phi4nb as p4
from phi4nb.widgets.pictures.picture import SAVED_NOTE


def main(path: Path) -> None:
    explorer = p4.explore()
    explorer.magnetization.show_infinite.value = True  # a saved page cannot compute it later
    explorer.wait().magnetization.show_infinite.value = False
    path.write_text(explorer._finished_page(SAVED_NOTE, explorer.scaling), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
