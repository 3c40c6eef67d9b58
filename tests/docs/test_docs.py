"""The manual's code runs and prints what the page shows, and its links and its API are whole."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pypsa
import pytest

import pypsa_hcng

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
OTHERS = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def _text(page):
    return page.read_text(encoding="utf-8")


def _snippets(page):
    """Each block of code, and the block of text that follows it at once."""
    return re.findall(r"(?ms)^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", _text(page))


def _anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", _text(page))
    return {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def _run(page, capsys):
    names = {"__name__": "__main__"}
    with pypsa.option_context("api.legacy_string_dtype", True):
        for code, shown in _snippets(page):
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
            assert not shown or printed.split() == shown.split()
    plt.close("all")


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    _run(page, capsys)
    shown = set(re.findall(r"figures/([\w-]+\.png)", _text(page)))
    assert shown and shown == {picture.name for picture in tmp_path.glob("*.png")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in OTHERS if _snippets(p) and p.stem != "CONTRIBUTING"], ids=lambda p: p.stem
)
def test_snippets_run_and_their_solves_succeed(page, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    _run(page, capsys)
    failed = [record for record in caplog.messages if record.startswith("No solution")]
    assert len(failed) == (page.name == "dispatch.md")  # which shows one on purpose


def test_links_lead_somewhere():
    broken = []
    for page in [*TUTORIALS, *OTHERS, *ROOT.glob("networks/**/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", _text(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_api_page_has_every_public_name():
    hcng, package = pypsa.Network().hcng, vars(pypsa_hcng)
    public = {x for x in [*dir(hcng), *dir(hcng.plot)] if not x.startswith("_")}
    for name in set(pypsa_hcng.__all__) - {"__version__"}:
        public |= set(package[name].__all__ if inspect.ismodule(package[name]) else [name])
    assert public - set(re.findall(r"[. ](\w+)", _text(ROOT / "docs" / "api.md"))) == set()
