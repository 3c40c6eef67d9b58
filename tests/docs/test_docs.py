"""The manual's snippets run as written, its links lead somewhere, and its reference is current."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("networks/**/*.md")]


def _snippets(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


def _anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if _snippets(p)], ids=lambda p: p.name)
@pytest.mark.slow
def test_snippets_run_and_their_solves_succeed(page, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for snippet in _snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    plt.close("all")
    failed = [record for record in caplog.messages if record.startswith("No solution")]
    assert len(failed) == (page.name == "dispatch.md")  # which shows one on purpose


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "generate_api.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()
