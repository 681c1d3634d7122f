"""The folders into which the tools write files that a teacher may then edit."""

from pathlib import Path


def require_empty(folder: Path, example: str) -> None:
    """Refuse a folder that is neither new nor empty. The `example` shows how to name another."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise FileExistsError(
            f"{folder} is in the way, and may hold your edits. Remove it, move it, or name another "
            f"folder, as in {example}."
        )
