"""The component reference follows the attribute tables."""

import runpy
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_page_is_current():
    page = runpy.run_path(str(DOCS / "generate_components.py"))["page"]()
    saved = (DOCS / "components.md").read_text(encoding="utf-8")
    assert saved == page, "run python docs/generate_components.py"
