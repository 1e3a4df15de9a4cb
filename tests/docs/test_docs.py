import re

import pytest

import baselines
import precoders
from precoders.results import store
from tests.docs.listings import LISTED, listing
from tests.docs.tables import MARKED, PAGES, TABLES, markdown
from tests.docs.tables.paper import CLAIMED
from tests.docs.tables.stored import RESULTS, ROOT, read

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_of_code_is_closed(page):
    assert len(re.findall(r"^```", page.read_text(encoding="utf-8"), re.MULTILINE)) % 2 == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_listings_show_the_example_files(page):
    text = page.read_text(encoding="utf-8")
    assert LISTED.sub(listing, text) == text


def test_the_reference_has_every_public_name():
    modules = (precoders, precoders.metrics, precoders.files, precoders.runs, precoders.link, baselines)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__} - {"precoders.__version__"}
    assert set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)) == public


def test_the_code_names_only_pages_that_exist():
    sources = (path for folder in ("precoders", "baselines", "conf", "examples") for path in (ROOT / folder).rglob("*"))
    texts = (path.read_text("utf-8") for path in sources if path.suffix in (".py", ".yaml"))
    assert not [name for text in texts for name in re.findall(r"docs/[\w-]+\.md", text) if not (ROOT / name).exists()]
