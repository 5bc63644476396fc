"""The README and the docs: examples run, links lead somewhere, and the API is the real one."""

import importlib
import inspect
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdoa
from jaxdoa.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def marks_of(page, language):
    return [] if (page.stem, language) == ("README", "python") else [pytest.mark.lengthy]


def examples(language):
    return [
        pytest.param(block, id=f"{page.stem}-{index}", marks=marks_of(page, language))
        for page in PAGES
        for index, block in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.fixture
def users_folder(among_samples, monkeypatch):
    monkeypatch.setattr(jaxdoa, "enable_cache", lambda: None)  # It would outlast the test.
    scenario = Path("examples/sweep.toml")
    scenario.write_text(re.sub(r"trials = \d+", "trials = 2", scenario.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("python"))
def test_python_examples(code, users_folder, capsys):
    exec(re.sub(r"trials=\d+", "trials=2", code), {})
    printed = capsys.readouterr().out
    figures = re.findall(r'"(\w+\.png)"', code)
    assert (printed or figures) and "nan" not in printed
    assert all(Path(name).stat().st_size for name in figures)


@pytest.mark.slow
@pytest.mark.parametrize("block", examples("sh"))
def test_command_examples(block, users_folder, monkeypatch):
    for line in block.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "cat":
            name, _, program, *arguments = arguments
            monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))
        if program in ("jaxdoa", "scripts/run"):
            assert main(arguments + ["--trials", "2"] * (arguments[0] == "reproduce")) == 0
        else:
            assert program in ("scripts/test", "pip", "source", "python", "python3")
    if "reproduce all" in block:
        written = {path.name for path in Path("results").glob("*/*")}
        assert written >= {"rmse.pdf", "rmse.png", "results.csv", "results.json", "timing.csv"}


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], (
                    page.name,
                    anchor,
                )


@pytest.mark.parametrize("name", ["jaxdoa", "jaxdoa.io", "jaxdoa.experiments", "jaxdoa.plot"])
def test_every_public_function_explains_its_arguments_and_result_and_has_an_example(name):
    module = importlib.import_module(name)
    for function in filter(inspect.isfunction, (getattr(module, x) for x in module.__all__)):
        text = inspect.getdoc(function)
        explained = re.findall(r"^    \**(\w+): ", text.partition("Args:")[2], re.M)
        assert explained == list(inspect.signature(function).parameters), function
        assert "\nReturns:\n" in text and ">>> " in text, function


def test_importing_changes_no_setting_and_starts_no_device():
    code = """import jax
before = dict(jax.config.values)
import jaxdoa, jaxdoa.cli
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
