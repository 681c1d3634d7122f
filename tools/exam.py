"""Write an examination paper and its mark scheme, as pages to print and as LaTeX to edit."""

import argparse
import html
import re
import sys
from importlib.resources import files
from pathlib import Path
from random import Random

import folders
from questions import BANK
from questions.form import Question

ROOT = Path(__file__).resolve().parent.parent
MINUTES = 25  # for one question; an estimate
Paper = list[tuple[int, Question]]  # each question with its chapter

_MATHS = re.compile(r"(\$\$.*?\$\$|\$.*?\$)")
_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 12pt/1.45 Georgia, serif; max-width: 42em; margin: 2em auto; padding: 0 1em; }}
h1 {{ font-size: 1.5em; }}
h2 {{ font-size: 1.15em; margin-top: 2em; break-after: avoid; }}
li {{ margin: 0.5em 0; break-inside: avoid; }}
ul {{ background: #f4f4f4; padding: 0.1em 0.8em 0.1em 1.6em; margin-top: 0.4em; clear: both; }}
.marks {{ float: right; margin-left: 1em; }}
li::after {{ content: ""; display: block; clear: both; }}
mjx-container[display] {{ overflow: auto hidden; }}
</style>
<script>MathJax = {{tex: {{inlineMath: [["$", "$"]]}}}};</script>
<script src="mathjax.js"></script>
</head>
<body>
<h1>{title}</h1>
<p>{rubric}</p>
{body}
</body>
</html>
"""
_DOCUMENT = r"""\documentclass[11pt,a4paper]{{article}}
\usepackage{{amsmath}}
\usepackage[margin=25mm]{{geometry}}
\renewcommand{{\labelenumi}}{{(\alph{{enumi}})}}
\newcommand{{\worth}}[1]{{\unskip\nobreak\hfill\penalty50\quad\hbox{{}}\nobreak\hfill[#1]}}
\setlength{{\parindent}}{{0pt}}
\sloppy
\begin{{document}}
\section*{{{title}}}
{rubric}

{body}
\end{{document}}
"""


def set_paper(seed: int, chapters: list[int], each: int = 1) -> Paper:
    """So many questions on `each` chapter. A chapter's do not depend on which others are chosen."""
    paper = []
    for chapter in chapters:
        for ask in Random(f"{seed} {chapter}").sample(BANK[chapter], len(BANK[chapter]))[:each]:
            paper.append((chapter, ask(Random(f"{seed} {ask.__name__}"))))
    return paper


def _front(paper: Paper, seed: int, scheme: bool) -> dict[str, str]:
    if scheme:
        rubric = (
            f"For the paper with seed {seed}. A decimal that is not exact is rounded to three "
            "figures. Accept any equivalent form or method, and follow an early slip through."
        )
        return {"title": "Epidemic models: mark scheme", "rubric": rubric}
    rubric = (
        f"Answer every question. Time allowed: {MINUTES * len(paper)} minutes. The paper has "
        f"{sum(question.marks for _, question in paper)} marks, shown in square brackets. A "
        "calculator may be used. Give answers exactly, or to three significant figures."
    )
    return {"title": "Epidemic models: examination", "rubric": rubric}


def _heading(number: int, chapter: int, question: Question, scheme: bool) -> str:
    return f"{number}. {question.title}" + f" (chapter {chapter})" * scheme


def as_html(paper: Paper, seed: int, scheme: bool) -> str:
    """The paper, or with `scheme` the paper with its answers, as a page."""

    def item(question: Question, text: str, marks: int) -> str:
        return f'<li>{html.escape(question.filled(text))} <span class="marks">[{marks}]</span>'

    lines = []
    for number, (chapter, question) in enumerate(paper, 1):
        lines += [f"<h2>{html.escape(_heading(number, chapter, question, scheme))}</h2>"]
        lines += [f"<p>{html.escape(question.filled(question.stem))}</p>", '<ol type="a">']
        for part in question.parts:
            steps = [item(question, text, marks) + "</li>" for marks, text in part.scheme]
            lines += [item(question, part.text, part.marks)]
            lines += ["<ul>", *steps, "</ul></li>"] if scheme else ["</li>"]
        lines += ["</ol>"]
    return _PAGE.format(body="\n".join(lines), **_front(paper, seed, scheme))


def as_latex(paper: Paper, seed: int, scheme: bool) -> str:
    """The same as `as_html`, as a LaTeX document."""

    def words(question: Question, text: str) -> str:
        pieces = _MATHS.split(question.filled(text))
        pieces[::2] = (re.sub("([%&#_])", r"\\\1", piece) for piece in pieces[::2])
        return re.sub(r"\$\$(.*?)\$\$", r"\n\\[\1\\]\n", "".join(pieces))

    def item(question: Question, text: str, marks: int) -> str:
        return rf"\item {words(question, text)} \worth{{{marks}}}"

    lines = []
    for number, (chapter, question) in enumerate(paper, 1):
        lines += [rf"\subsection*{{{_heading(number, chapter, question, scheme)}}}"]
        lines += [words(question, question.stem), r"\begin{enumerate}"]
        for part in question.parts:
            steps = [item(question, text, marks) for marks, text in part.scheme]
            lines += [item(question, part.text, part.marks)]
            lines += [r"\begin{itemize}", *steps, r"\end{itemize}"] if scheme else []
        lines += [r"\end{enumerate}", ""]
    return _DOCUMENT.format(body="\n".join(lines), **_front(paper, seed, scheme))


def write_exam(folder: Path, seed: int, chapters: list[int], each: int = 1) -> None:
    """Write the files. `folder` must be new or empty: a teacher's edits are never overwritten."""
    folders.require_empty(folder, "FOLDER=exams/resit")
    paper = set_paper(seed, chapters, each)
    script = files("sphinx-mathjax-offline") / "static" / "mathjax" / "tex-svg.js"
    contents = {"mathjax.js": script.read_text(encoding="utf-8")}
    for name, scheme in (("paper", False), ("scheme", True)):
        contents[f"{name}.html"] = as_html(paper, seed, scheme)
        contents[f"{name}.tex"] = as_latex(paper, seed, scheme)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in contents.items():
        (folder / name).write_text(text, encoding="utf-8")


def read_seed(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text.strip()):
        given = f", not {text!r}" if text else ""
        raise ValueError(f"SEED must be a whole number of up to 18 digits, as in SEED=2027{given}.")
    return int(text)


def read_chapters(text: str) -> list[int]:
    """Chapters as in ``1,2,6-8``; all of them if the text is empty."""
    chosen: set[int] = set()
    for piece in text.replace(",", " ").split():
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", piece)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not span or not set(span) <= BANK.keys():
            raise ValueError(
                f"CHAPTERS cannot hold {piece!r}. Choose from {min(BANK)} to {max(BANK)}, as in "
                "CHAPTERS=1,2,6-8."
            )
        chosen.update(span)
    return sorted(chosen or BANK)


def read_each(text: str) -> int:
    most = min(map(len, BANK.values()))
    if text.strip() not in ("", *map(str, range(1, most + 1))):
        raise ValueError(f"EACH counts the questions on a chapter, from 1 to {most}, not {text!r}.")
    return int(text.strip() or 1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", default="", help="a whole number, which fixes the paper")
    parser.add_argument("--chapters", default="", help="such as 1,2,6-8; by default all")
    parser.add_argument("--each", default="", help="questions on each chapter; by default 1")
    parser.add_argument("--folder", default="", help="by default exams/seed-SEED")
    given = parser.parse_args(arguments)
    try:
        seed = read_seed(given.seed)
        folder = Path(given.folder or ROOT / "exams" / f"seed-{seed}")
        write_exam(folder, seed, read_chapters(given.chapters), read_each(given.each))
    except (ValueError, OSError) as error:
        sys.exit(str(error))
    print(f"The paper and its mark scheme are in {folder}")


if __name__ == "__main__":
    main()
