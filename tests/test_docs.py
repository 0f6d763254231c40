import re
from pathlib import Path

import pytest

from docs import keys

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def links(page):
    return re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_table_of_keys_is_shown_and_current():
    assert [page.name for page in PAGES if keys.current(page) != page.read_text()] == []
    shown = re.findall(r"<!-- keys: (\w+) -->", "".join(page.read_text() for page in PAGES))
    assert set(shown) >= keys.TABLES.keys()
    assert {keys.LAWS[law].tuning for law in shown if law in keys.LAWS} == {
        law.tuning for law in keys.LAWS.values()
    }
    assert not any(keys.UNDESCRIBED in page.read_text() for page in PAGES)


def test_the_readme_lists_every_page():
    assert set(PAGES) <= {ROOT / path for path, _ in links(README)}


def test_the_sites_contents_list_every_page_once():
    contents = re.findall(r"^[a-z-]+$", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    assert sorted([*contents, "index"]) == sorted(page.stem for page in PAGES)
