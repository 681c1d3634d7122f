"""The Sphinx extension that stops the theme's script from measuring a whole chapter."""

import shutil
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import pytest
from sphinx.errors import ExtensionError

SCRIPT = "scripts/pydata-sphinx-theme.js"


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "_static" / SCRIPT).parent.mkdir(parents=True)
    theme = files("pydata_sphinx_theme") / "theme" / "pydata_sphinx_theme"
    return shutil.copy(theme / "static" / SCRIPT, path)


@pytest.fixture
def finish(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "book" / "_ext")
    app = SimpleNamespace(outdir=tmp_path, builder=SimpleNamespace(format="html"))
    return lambda: import_module("reading").stop_the_theme_measuring(app, None)


def test_the_installed_theme_is_patched_and_a_second_build_leaves_it_so(script, finish):
    original = script.read_bytes()
    finish()
    patched = script.read_bytes()
    assert b":not(*)" in patched and b":not(*)" not in original
    finish()
    assert script.read_bytes() == patched


def test_a_theme_whose_script_has_changed_or_gone_fails_the_build(script, finish):
    script.write_text('document.querySelectorAll("pre")', encoding="utf-8")
    with pytest.raises(ExtensionError, match="The theme has changed.*MEASURED"):
        finish()
    script.unlink()
    with pytest.raises(ExtensionError, match="The theme has changed"):
        finish()
