"""Write the students' version of each lab: `python docs/notebooks/for_students.py`.

A lab's solutions begin at its heading "## Solutions". The students' version ends there.
"""

import json
import re
from pathlib import Path

LABS = Path(__file__).resolve().parent
_SOLUTIONS = re.compile(r"^## Solutions *$", re.M)
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:|#|/)")


def without_solutions(lab: Path) -> str:
    """The text of the notebook, for a folder below the lab's."""
    notebook = json.loads(lab.read_text(encoding="utf-8"))
    kept = []
    for cell in notebook["cells"]:
        if cell["cell_type"] != "markdown":
            blank = {"outputs": [], "execution_count": None} if "outputs" in cell else {}
            kept.append(cell | blank)
            continue
        text, *solutions = _SOLUTIONS.split("".join(cell["source"]))
        if text := _RELATIVE_LINK.sub("../", text).rstrip():
            kept.append(cell | {"source": text.splitlines(keepends=True)})
        if solutions:
            return json.dumps(notebook | {"cells": kept}, indent=1, ensure_ascii=False) + "\n"
    raise ValueError(f'{lab.name} has no heading "## Solutions". Put its solutions under one.')


def write_all(labs: Path) -> None:
    texts = {lab.name: without_solutions(lab) for lab in labs.glob("*.ipynb")}
    folder = labs / "students"
    folder.mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_all(LABS)
