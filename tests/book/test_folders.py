"""The tools never write over a teacher's files."""

from pathlib import Path

import pytest

import exam
import folders
import handout

ROOT = Path(__file__).parents[2]


def test_a_new_or_an_empty_folder_will_do(tmp_path):
    folders.require_empty(tmp_path, "")
    folders.require_empty(tmp_path / "new", "")


@pytest.mark.parametrize("name", [".", "notes.txt"])
@pytest.mark.parametrize(
    ("write", "example"),
    [
        (lambda folder: exam.write_exam(folder, 1, [1]), "FOLDER=exams/resit"),
        (lambda folder: handout.write_handout(ROOT, folder), "tools/handout.py handout-2"),
    ],
)
def test_a_file_or_a_folder_that_holds_one_is_left_alone(write, example, name, tmp_path):
    (tmp_path / "notes.txt").write_text("mine", encoding="utf-8")
    with pytest.raises(FileExistsError, match=f"may hold your edits. Remove it.*{example}"):
        write(tmp_path / name)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["mine"]
