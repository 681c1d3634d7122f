"""The courses and the lecture plans agree with the chapters."""

import re
from pathlib import Path

import nbformat
import pytest

import contents
import handout
import outcomes
from guards import conventions, outline

ROOT = Path(__file__).parents[2]
TEACHING = (ROOT / "book" / "teaching.md").read_text(encoding="utf-8")
LECTURES = (ROOT / "book" / "lectures.md").read_text(encoding="utf-8")
PLANS = dict(re.findall(r"(?ms)^\(plan-(\S+)\)=\n(.*?)(?=^\(|\Z)", LECTURES))
NOTEBOOKS = {path.stem: nbformat.read(path, 4) for path in contents.notebooks(ROOT)}


def lectures_of(notebook):
    """The title of each lecture that a notebook marks, with the headings of its sections."""
    found = []
    for passage in outline.passages(notebook):
        if passage.section == "Summary":
            break
        if title := re.search(r"Lecture \d+ of \d+: (.*)", passage.text):
            found.append((title[1], []))
        if found and passage.text.startswith("## "):
            found[-1][1].append(passage.section)
    return found


MARKED = {
    f"{notebook.metadata.book.number}-{k}".lower(): (name, *lecture)
    for name, notebook in NOTEBOOKS.items()
    for k, lecture in enumerate(lectures_of(notebook), start=1)
}


def test_the_teachers_page_counts_the_lectures_that_the_chapters_mark():
    stated = dict(re.findall(r"notebooks/(\w+)\.ipynb\) \|[^|\n]*\|[^|\n]*\| (\d+) \|", TEACHING))
    counts = {name: len(lectures_of(notebook)) for name, notebook in NOTEBOOKS.items()}
    assert stated == {name: str(count) for name, count in counts.items() if count}
    assert f"all {len(MARKED)} lectures" in TEACHING


def test_the_term_gives_every_lecture_in_order_in_twelve_weeks_of_three():
    weeks = [re.findall(r"<plan-(\S+)>", row) for row in re.findall(r"(?m)^\| \d+ \|.*", TEACHING)]
    assert [len(week) for week in weeks] == [3] * 12
    assert [key for week in weeks for key in week if "-" in key] == list(MARKED)


def test_every_plan_belongs_to_a_course():
    assert set(re.findall(r"<plan-(\S+)>", TEACHING)) == set(PLANS)


@pytest.mark.parametrize("key", PLANS)
def test_a_plan_is_whole_and_fills_its_time(key):
    plan = PLANS[key]
    assert sum(map(int, re.findall(r"- (\d+) min\.", plan))) == (90 if key[:2] == "w-" else 50)
    heads = " ".join(re.findall(r"(?m)^- \*\*(.*?)\.\*\*", plan)).replace(" and m", " M")
    assert heads == "Before Plan Slider Misconceptions Homework"


@pytest.mark.parametrize("key", MARKED)
def test_a_plan_has_its_lectures_title_and_sections(key):
    name, title, sections = MARKED[key]
    heading, _, plan = PLANS[key].partition("\n")
    assert heading == f"### Lecture {key.upper().replace('-', '.')}: {title}"
    labelled = re.findall(r"(?m)^\((\S+)\)=\s+## (.*)", outline.markdown(NOTEBOOKS[name]))
    headings = dict(labelled) | {section: section for section in sections}
    steps = re.findall(r"min\. (?:\{ref\}`(?:.*<)?|\[)?(.*?)(?:>?`|\]\S*)? – ", plan)
    assert [headings[step] for step in steps if step in headings] == sections


def test_the_sections_that_plans_quote_exist():
    text = "\n".join(map(outline.markdown, NOTEBOOKS.values()))
    headings = re.findall(r"(?m)^##+ (.*)", text)
    lines = re.findall(r"(?m)^- \*\*(?:Before|Slider)\.\*\* (.*?)(?:[Aa]sk: |$)", LECTURES)
    quoted = [title for line in lines for title in re.findall('"(.*?)"', line)]
    assert quoted and [q for q in quoted if not any(h.startswith(q) for h in headings)] == []


@pytest.mark.parametrize("name", dict.fromkeys(name for name, *_ in MARKED.values()))
def test_a_table_of_outcomes_holds_every_exercise(name):
    assert f"```{{outcomes}} {name}\n" in LECTURES
    exercises = {label for label in outline.labels(NOTEBOOKS[name]) if label.startswith("ex-")}
    assert set(re.findall("<(ex-.*?)>", outcomes.table(NOTEBOOKS[name]))) == exercises


def test_an_exercise_stands_beside_its_outcomes_under_its_means():
    text = (
        "## What you will learn\n\n1. add 2<!--given-->\n   numbers;\n2. fit.\n\n## Exercises\n\n"
        "1. Not an outcome.\n\n:label: a\n\n*Core. By hand. Outcomes 1, 2.*\n\n"
        ":label: b\n*Stretch. With code. Outcome 2.*"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(text)])
    assert outcomes.table(notebook).splitlines()[2:] == [
        "| 1. add 2 numbers | {numref}`{number} <a>` | – |",
        "| 2. fit | {numref}`{number} <a>` | {numref}`{number} <b>` |",
    ]


@pytest.mark.parametrize(
    ("listed", "sound"), [("1", True), ("1, 2", True), ("1, 2,", False), ("1, 2 3", False)]
)
def test_the_table_and_the_checker_accept_the_same_grades(listed, sound):
    grade = f"*Warm-up. By hand. Outcomes {listed}.*"
    text = f"## What you will learn\n\n1. add.\n\n## Exercises\n\n:label: a\n{grade}"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(text)])
    assert ("<a>" in outcomes.table(notebook)) == bool(conventions.GRADE.search(text)) == sound


def test_students_get_two_open_problems_a_chapter_and_no_plan():
    copies = handout.students_copies(ROOT, "package.whl")
    assert "lectures.ipynb" not in copies
    problems = "\n".join(cell.source for cell in copies["open_problems.ipynb"].cells)
    for path in contents.chapters(ROOT):
        section = problems.partition(f"Chapter {contents.page_number(path)}\n")[2].split("\n## ")[0]
        assert len(re.findall(r"(?m)^\d\. \*\*", section)) == 2
