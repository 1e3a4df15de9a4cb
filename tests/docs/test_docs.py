import re

import pytest

from precoders.results import store
from tests.docs.tables import CLAIMED, MARKED, PAGES, RESULTS, TABLES, markdown, read

PRINTED = [found.groups() for page in PAGES for found in MARKED.finditer(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("name", TABLES)
def test_a_table_stands_once_and_shows_the_stored_results(name):
    assert [text for found, text in PRINTED if found == name] == [markdown(name)]


@pytest.mark.parametrize("run", CLAIMED)
def test_no_two_seeds_give_opposite_verdicts(run):
    names = (run, f"{run}_seed1", f"{run}_seed3")
    seeds = [store.read_manifest(RESULTS / name)["experiments"][0]["points"][0]["settings"]["seed"] for name in names]
    assert seeds == [0, 1, 3]
    for rows in zip(*(read(name, "claims.csv") for name in names), strict=True):
        assert len({row["verdict"] for row in rows} - {"inconclusive"}) <= 1, rows[0]["claim"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, _, heading in (x.partition("#") for x in re.findall(r"\]\((?!http)(.*?)\)", page.read_text("utf-8"))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
