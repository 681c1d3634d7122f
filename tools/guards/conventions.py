"""The conventions of CONTRIBUTING.md that can be read off a notebook without running it."""

import ast
import re
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

from nbformat import NotebookNode

from . import prose
from .outline import LEDGER, code_cells, figure_of, labels, markdown, passages, sentence, tags

OUTCOMES, SUMMARY = "What you will learn", "Summary"
CLOSING = [SUMMARY, "Further reading", "Exercises", "Beyond the lectures"]
CLOSING += ["The source, item by item", LEDGER]
MOST_WORDS = 4400  # on the main path; aim at 4,000
FEWEST_EXERCISES, FEWEST_SLIDERS = 10, 3
WORKS = range(1, 6)  # the chapters that recompute a source
INSTALLED = {"episupport", "numpy", "scipy", "sympy", "matplotlib", "pandas", "IPython"}
#: The line with which an exercise opens. It holds the means needed and the outcomes practised.
GRADE = re.compile(
    r"^\*(?:Warm-up|Core|Stretch)\. (By hand|With code)\. Outcomes? ([0-9]+(?:, [0-9]+)*)\.\*",
    re.MULTILINE,
)

_DRAWS = re.compile(r"plt\.(subplots|figure|show|plot)\(|\.(plot|diagram|phase_portrait)\(")
_NUMBERED = re.compile(
    r"(?:\b(?:Eq(?:uation)?|Fig(?:ure)?|Table|Theorem|Proposition|Lemma|Corollary|Remark|Section"
    r"|page)s?\.?\s\(?|§ ?)[0-9]",
    re.IGNORECASE,
)


def number_of(notebook: NotebookNode) -> int | str | None:
    return notebook.metadata.get("book", {}).get("number")


def is_lesson(notebook: NotebookNode) -> bool:
    """Whether it is a numbered chapter or the toolkit."""
    return isinstance(number_of(notebook), int) or number_of(notebook) == "T"


def problems(notebook: NotebookNode) -> Iterator[str]:
    rules = [_front, _code, _solutions, prose.misplaced]
    if is_lesson(notebook):
        rules += [_order, _sittings, _questions, _exercises, _source_numbers, _ledger, _length]
    for rule in rules:
        yield from rule(notebook)


def ledger_problems(notebook: NotebookNode, ledger: dict[str, Any]) -> Iterator[str]:
    """Errata and notes that do not lead to a label on the page, and entries that share a name."""
    names = Counter((e["kind"], e["name"]) for e in ledger["entries"] if not e["id"])
    yield from (f'{n} entries are named "{name}".' for (_, name), n in names.items() if n > 1)
    known = labels(notebook)
    for entry in ledger["entries"]:
        wanted = entry["evidence"] or (entry["id"] and is_lesson(notebook))
        if wanted and entry["evidence"] not in known:
            given = f", not {entry['evidence']!r}" * bool(entry["evidence"])
            yield f"{entry['id']} needs evidence= with a label of this page{given}."


def main_path(notebook: NotebookNode) -> list[tuple[int, int]]:
    """Each cell up to the end of the summary, with its words. A formula counts as one."""
    counts = []
    for passage in passages(notebook):
        if passage.section in CLOSING[1:]:
            break
        text = "" if passage.is_caption else passage.text
        for block in _blocks(text, "dropdown"):
            text = text.replace(block, "")
        text = re.sub(r":{3,}(\{\S+\})?", "", prose.MATHS.sub("x", prose.visible(text)))
        counts.append((passage.cell, sum(bool(re.search(r"\w", word)) for word in text.split())))
    return counts


def sliders(notebook: NotebookNode) -> list[int]:
    """The cells that make a slider figure."""
    cells = enumerate(notebook.cells)
    return [k for k, cell in cells if cell.cell_type == "code" and "es.explore" in cell.source]


def _blocks(text: str, kind: str) -> list[str]:
    """The fenced blocks, nested ones too, whose directive or class is `kind`."""
    found = []
    for start in re.finditer(r"^(:{3,}|`{3,})\{(\S+)\}.*\n((?::[\w-]+:.*\n)*)", text, re.MULTILINE):
        if kind == start[2] or re.search(rf":class:.*\b{kind}\b", start[3]):
            end = re.compile(rf"^{start[1]} *$|\Z", re.MULTILINE).search(text, start.end())
            assert end is not None
            found.append(text[start.start() : end.end()])
    return found


def _sections(notebook: NotebookNode) -> dict[str, str]:
    """The text under each `##` heading, in which a line stands for each code cell."""
    found: dict[str, str] = {}
    for passage in passages(notebook):
        text = "(code)" if passage.is_caption else passage.text
        found[passage.section] = f"{found.get(passage.section, '')}\n\n{text}".strip()
    return {title: text for title, text in found.items() if title}


def _main_sections(notebook: NotebookNode) -> dict[str, str]:
    return {t: text for t, text in _sections(notebook).items() if t not in [OUTCOMES, *CLOSING]}


def _front(notebook: NotebookNode) -> Iterator[str]:
    number = number_of(notebook)
    if number is None:
        yield 'Give the notebook the metadata "book": {"number": ...}, a number or a letter.'
    elif isinstance(number, int) and not re.search(rf"(?m)^# {number}\. ", markdown(notebook)):
        yield f'Start the title with "{number}. ", as in the metadata.'
    ran = any(cell.outputs or cell.execution_count for cell in code_cells(notebook))
    if ran or "widgets" in notebook.metadata:
        yield "Clear the outputs and the widgets' state before committing."
    for label, count in Counter(labels(notebook)).items():
        if count > 1:
            yield f"The label {label} is defined {count} times."


def _code(notebook: NotebookNode) -> Iterator[str]:
    for k, cell in enumerate(notebook.cells, start=1):
        if cell.cell_type != "code":
            continue
        tree, imported = ast.parse(cell.source), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add((node.module or "").split(".")[0])
        for name in sorted(imported - sys.stdlib_module_names - INSTALLED):
            yield f"cell {k}: a reader who has only the package cannot import {name}."
        run = "\n".join(ast.unparse(s) for s in tree.body if not isinstance(s, ast.FunctionDef))
        if (figure := figure_of(cell)) or _DRAWS.search(run):
            named = figure.get("name", "").startswith("fig-")
            if not (named and figure.get("caption") and figure.get("alt")):
                yield f"cell {k}: a figure needs a name that starts fig-, a caption and alt text."


def _solutions(notebook: NotebookNode) -> Iterator[str]:
    inside = False
    for k, cell in enumerate(notebook.cells, start=1):
        inside = inside or "{solution-start}" in cell.source
        if ("solution" in tags(cell)) != inside and (inside or "ledger" not in tags(cell)):
            yield f"cell {k}: tag `solution` exactly the cells from solution-start to solution-end."
        if "{solution}" in cell.source or (inside and "{exercise}" in cell.source):
            yield f"cell {k}: give a solution its own cells, from solution-start to solution-end."
        inside = inside and "{solution-end}" not in cell.source
    if inside:
        yield "The last solution has no solution-end."
    text = markdown(notebook)
    exercises = re.findall(r"\{exercise\}.*(?:\n:label: (\S+))?", text)
    if exercises != re.findall(r"\{solution-start\} (\S+)", text):
        yield "Each exercise needs a :label: on its second line, and then its solution."


def _order(notebook: NotebookNode) -> Iterator[str]:
    titles = list(_sections(notebook))
    optional = {CLOSING[3]} | (set() if number_of(notebook) in WORKS else {CLOSING[4]})
    closing = [title for title in CLOSING if title in titles or title not in optional]
    if titles != [OUTCOMES, *_main_sections(notebook), *closing]:
        yield f"The ## headings must be: {OUTCOMES}; the main sections; {'; '.join(closing)}."
    if isinstance(number_of(notebook), int) and len(sliders(notebook)) < FEWEST_SLIDERS:
        yield f"A chapter has at least {FEWEST_SLIDERS} slider figures."


def _sittings(notebook: NotebookNode) -> Iterator[str]:
    blocks = _blocks(markdown(notebook), "sitting")
    if not blocks:
        yield "Mark where each lecture starts, with an admonition of class `sitting`."
    openings = [text.partition("\n")[2].strip() for text in _sections(notebook).values()]
    for k, block in enumerate(blocks, start=1):
        title = block.partition("\n")[0].partition("} ")[2]
        if not re.match(rf"\w+ {k} of {len(blocks)}\b", title):
            yield f'The title "{title}" must start "Lecture {k} of {len(blocks)}".'
        if not any(opening.startswith(block) for opening in openings):
            yield f'Put "{title}" directly under a ## heading.'


def _questions(notebook: NotebookNode) -> Iterator[str]:
    for title, text in _main_sections(notebook).items():
        last = "".join(_blocks(text, "question")[-1:])
        if not _blocks(last, "dropdown") or prose.visible(text.rpartition(last)[2]).strip():
            yield f'End "{title}" with a block of class `question` that holds a folded answer.'


def _exercises(notebook: NotebookNode) -> Iterator[str]:
    blocks = _blocks(markdown(notebook), "exercise")
    if len(blocks) < FEWEST_EXERCISES:
        yield f"There are {len(blocks)} exercises; write at least {FEWEST_EXERCISES}."
    outcomes = len(re.findall(r"(?m)^[0-9]+\. ", _sections(notebook).get(OUTCOMES, "")))
    if not outcomes:
        yield f'Give "{OUTCOMES}" a numbered list of outcomes.'
    practised = set()
    for block in blocks:
        title = block.partition("\n")[0].partition("} ")[2]
        if grade := GRADE.search(block):
            practised |= set(map(int, grade[2].split(",")))
        else:
            yield f'Start the exercise "{title}" with a line like *Core. By hand. Outcomes 2, 4.*'
        if not _blocks(block, "hint"):
            yield f'The exercise "{title}" needs a block of class `dropdown hint`.'
    for k in sorted(practised ^ set(range(1, outcomes + 1))):
        yield f"Outcome {k} has no exercise." if k <= outcomes else f"There is no outcome {k}."


def _source_numbers(notebook: NotebookNode) -> Iterator[str]:
    for passage in passages(notebook):
        text = prose.blank(prose.SOURCE, prose.visible(passage.text))
        for found in _NUMBERED.finditer(text):
            shown = sentence(passage.text, found.start())
            if passage.section != CLOSING[1] and "{cite" not in shown:
                yield (
                    f'cell {passage.cell + 1}, "{shown}"\n    Write a source\'s number as '
                    "[source Eq. 3.9], and the book's with {numref}, {eq} or {prf:ref}."
                )


def _ledger(notebook: NotebookNode) -> Iterator[str]:
    last = code_cells(notebook)[-1] if code_cells(notebook) else None
    hidden = {"solution", "hide-cell", "remove-cell", "raises-exception"}
    if last is None or last.source.strip() != "ledger.check()" or hidden & set(tags(last)):
        yield "The last code cell must be ledger.check(), alone and in view."
    for passage in passages(notebook):
        cell = notebook.cells[passage.cell]
        if not passage.is_caption or cell is last:
            continue
        if passage.section != LEDGER:
            if "ledger" in tags(cell) or re.search(r"\bledger\.\w+\(|\bLedger\(", cell.source):
                yield f'cell {passage.cell + 1}: move the ledger\'s entries under "{LEDGER}".'
        elif not {"ledger", "hide-cell"} <= set(tags(cell)):
            yield f"cell {passage.cell + 1}: tag a cell of the ledger `ledger` and `hide-cell`."


def _length(notebook: NotebookNode) -> Iterator[str]:
    if (words := sum(count for _, count in main_path(notebook))) > MOST_WORDS:
        yield f'The main path has {words} words. Move some to "{CLOSING[3]}", or fold them.'
