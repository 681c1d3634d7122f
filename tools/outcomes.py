"""Which exercises practise each of a notebook's outcomes, read from its own text."""

import re

from nbformat import NotebookNode

from guards import marks, outline
from guards.conventions import GRADE, OUTCOMES

_EXERCISE = re.compile(rf"^:label: (\S+)\s+{GRADE.pattern}", GRADE.flags)


def table(notebook: NotebookNode) -> str:
    """A table in MyST, with a row for each outcome and links to its exercises by their numbers."""
    notebook = marks.without_marks(notebook)
    listed = "\n".join(p.text for p in outline.passages(notebook) if p.section == OUTCOMES)
    exercises = _EXERCISE.findall(outline.markdown(notebook))
    rows = ["| Outcome | Exercises by hand | With code |", "|---|---|---|"]
    for number, words in re.findall(r"(?m)^(\d+)\. (.*(?:\n +\S.*)*)", listed):
        cells = [f"{number}. {' '.join(words.split()).rstrip(';.')}"]
        for means in ("By hand", "With code"):
            links = [
                f"{{numref}}`{{number}} <{label}>`"
                for label, needs, practised in exercises
                if needs == means and number in practised.split(", ")
            ]
            cells.append(", ".join(links) or "–")
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)
