import json
import re

import pytest
import torch

from tests.docs.pages import PAGES, ROOT, run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page):
    run(page)
    assert torch.get_default_dtype() == torch.float32, "an example changed the default for all later tests"


def test_the_runner_shares_names_skips_marked_blocks_and_finds_the_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na = 0\n```\n<!-- not run: why -->\n```python\na = 1\n```\n```python\n1 / a\n```\n"
    )
    with pytest.raises(ZeroDivisionError) as caught:
        run(page)
    assert caught.traceback[-1].lineno + 1 == 9


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"```.*?```", "", text, flags=re.S)


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub("`.*?`", "", prose(page))):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_mapping_from_gpboost_gives_its_exact_likelihood():
    gpboost = pytest.importorskip("gpboost")
    page = run(ROOT / "docs/gpboost.md")
    assert len(set(page.cov_pars)) == 8, "equal values would hide a swap"
    peer = gpboost.GPModel(
        gp_coords=page.gp_coords, cov_function="space_time_gneiting", gp_approx="none", num_parallel_threads=1
    )
    assert page.neg_log_likelihood == pytest.approx(peer.neg_log_likelihood(page.cov_pars, page.y), rel=1e-9)
