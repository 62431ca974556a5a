"""The README, the manual, the notebooks and the scripts run as they are written."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxlte as lte
from jaxlte._cli.main import cli, run

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlte ")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    plt.close("all")
    assert names["lte"] is lte


def test_the_readmes_commands(capsys):
    (demo,) = commands((ROOT / "scripts" / "demo").read_text().replace('"$@"', ""))
    assert commands("\n".join(blocks(ROOT / "README.md", "sh"))) == [demo, ["check", "--quick"]]
    assert run(demo) == 0
    assert "2,500 of 2,500 paths are inside" in capsys.readouterr().out
    assert lte.load("run.nc").us.shape == (2500, 1, 65)
    assert plt.imread("run.png").std() > 0.05


def test_the_manuals_commands_parse_and_its_links_lead_somewhere():
    for page in PAGES:
        for name, *arguments in commands("\n".join(blocks(page, "sh"))):
            assert cli.commands[name].make_context(name, arguments).params
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, link)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [name for name in (*lte.__all__, *lte.presets.__all__) if f"`{name}" not in text]


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("JAXLTE_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert "%pip install" in notebook.cells[0].source
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("TqdmWarning" in output.get("text", "") for output in outputs)
