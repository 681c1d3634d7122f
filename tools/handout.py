"""Write a folder to hand out: the chapters as worksheets, the pages for look-up and the package."""

import argparse
import base64
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from nbformat.v4 import new_code_cell, new_markdown_cell

import copies
import folders
from plain_markdown import Piece, Place

ROOT = Path(__file__).resolve().parent.parent
TEACHING, PLANS, PROBLEMS = "book/teaching", "book/lectures", "book/open_problems"

INSTALL = """\
# Installs the book's package if it is missing. Packages that are recent enough are left alone.
import importlib.util
import pathlib
import subprocess
import sys

if importlib.util.find_spec("episupport") is None:
    wheel = "{wheel}"
    if not pathlib.Path(wheel).exists():
        raise FileNotFoundError(f"Put (or upload) {{wheel}} beside this notebook, then run again.")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", wheel]
    result = subprocess.run(pip, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"pip could not install {{wheel}}:\\n{{result.stderr}}")
    importlib.invalidate_caches()"""

README = """\
Epidemic Models, Recomputed: the notebooks, without their solutions.

Read them in this order:
{order}

For look-up:
{others}

On your own computer (Python 3.11 or later), open one in Jupyter and run it from the top. Its first
cell installs the package from the .whl file in this folder, if you do not have it yet.

On a hosted Jupyter such as Colab, upload the notebook and the .whl file, then run it from the top.

Under each exercise is room for your answer. Where it is a number, check_answer tells you whether
yours is right. Give three significant figures, and a percentage as text: "64%".
"""

BY_HAND = "*Your answer: double-click to write here, with formulas between dollar signs.*"


def address(page: str, place: Place) -> str | None:
    """The handout has no solutions, and of the teachers' pages only the open problems."""
    withheld = place.in_solution or place.page in (TEACHING, PLANS)
    return None if withheld else copies.beside(page, place)


def recorded_answers(root: Path, page: str) -> dict[str, dict[str, list[float]]]:
    """For each exercise's label, what is asked and the numbers that answer it."""
    path = root / "tests" / "book" / "records" / f"{Path(page).name}.json"
    record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    return {
        label: {what: value for what, value in asked.items() if isinstance(value, list)}
        for label, asked in record.get("answers", {}).items()
    }


def worksheet(book: copies.Book, page: str, wheel: str) -> Any:
    """A notebook with room for an answer, and a check of it, in place of each solution."""
    recorded, answers = recorded_answers(book.root, page), {}

    def room(exercise: Piece) -> list[Any]:
        cells = [new_markdown_cell(BY_HAND), new_code_cell("# Your work")]
        if asked := recorded.get(exercise.label):
            number = book.converter.places[exercise.label.lower()].name.split()[-1]
            answers[number] = asked
            calls = (
                f'"{number}", {json.dumps(what, ensure_ascii=False)}' + ", ..." * len(values)
                for what, values in asked.items()
            )
            cells.append(new_code_cell("\n".join(f"check_answer({call})" for call in calls)))
        return cells

    notebook = book.copy(page, room)
    setup = [INSTALL.format(wheel=wheel)]
    if answers:
        code = Path(__file__).with_name("self_check.py").read_text(encoding="utf-8")
        scrambled = base64.b64encode(json.dumps(answers).encode()).decode()
        code = code[code.index("import ") :].replace('"e30="', f'"{scrambled}"')
        setup.append(f"# Defines check_answer, which the exercises use.\n{code.strip()}")
    folded = {"jupyter": {"source_hidden": True}}
    notebook.cells[:0] = [
        new_code_cell(c, id=f"setup-{k}", metadata=folded) for k, c in enumerate(setup)
    ]
    return notebook


def open_problems(teaching: str) -> Any:
    """That section of the teachers' page, as a page of its own."""
    section = re.search(r"(?ms)^## Open problems\n.*?(?=^(?:\(\S+\)=\n)?## |\Z)", teaching)
    if not section:
        raise ValueError(f'{TEACHING}.md needs a section "## Open problems" for the handout.')
    return copies.prose_notebook(re.sub(r"(?m)^#(#+ )", r"\1", section[0]))


def students_copies(root: Path, wheel: str) -> dict[str, Any]:
    """Each file name of the handout, with its notebook."""
    book = copies.Book(root, address)
    book.sources.pop(PLANS, None)
    if teaching := book.sources.pop(TEACHING, None):
        book.sources[PROBLEMS] = open_problems(teaching.cells[0].source)
        book.copy(PROBLEMS)  # links to the problems now lead here
    notebooks = {
        copies.file_name(page): worksheet(book, page, wheel)
        if page in book.numbers
        else book.copy(page)
        for page in book.sources
    }
    for problem in book.converter.problems:
        print(problem, file=sys.stderr)
    return notebooks


def build_wheel(root: Path, folder: Path) -> Path:
    """Build the package's wheel into `folder`, from a copy so that no old build gets into it."""
    with tempfile.TemporaryDirectory() as source:
        shutil.copytree(root / "episupport", Path(source, "episupport"))
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(root / name, source)
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        options = ["--no-deps", "--no-build-isolation"]  # so that it needs no registry
        subprocess.run([*pip, "wheel", *options, "--wheel-dir", folder, source], check=True)
    return next(folder.glob("episupport-*.whl"))


def write_handout(root: Path, folder: Path) -> None:
    """Write the handout. `folder` must be new or empty: a teacher's edits are never overwritten."""
    folders.require_empty(folder, ".venv/bin/python tools/handout.py handout-2")
    with tempfile.TemporaryDirectory() as name:
        draft = Path(name, "handout")  # so that a failure leaves no half of a handout
        notebooks = students_copies(root, build_wheel(root, draft).name)
        files = {file: copies.as_bytes(notebook) for file, notebook in notebooks.items()}
        for file, content in (files | copies.data_files(root)).items():
            (draft / file).parent.mkdir(parents=True, exist_ok=True)
            (draft / file).write_bytes(content)
        chapters = [file for file, notebook in notebooks.items() if "book" in notebook.metadata]
        readme = README.format(
            order="\n".join(f"  {file}" for file in chapters),
            others="\n".join(f"  {file}" for file in notebooks if file not in chapters),
        )
        (draft / "README.txt").write_text(readme, encoding="utf-8")
        shutil.copy(root / "LICENSE", draft)
        shutil.copytree(draft, folder, dirs_exist_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "handout")
    folder = parser.parse_args().folder
    try:
        write_handout(ROOT, folder)
    except FileExistsError as error:
        sys.exit(str(error))
    print(f"The handout is in {folder}")


if __name__ == "__main__":
    main()
