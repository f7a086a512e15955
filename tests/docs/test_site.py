"""Sphinx's settings, tried on a site of two pages. `scripts/docs` builds the real one."""

import subprocess
import sys

from tests.docs.pages import ROOT


def build(folder, text):
    (folder / "docs").mkdir()
    (folder / "README.md").write_text("# Top\n\n## Manual\n\n| Page |\n|---|\n| [Page](docs/page.md) |\n")
    (folder / "docs/page.md").write_text(f"# Page\n\n{text}\n")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    command = [sys.executable, "-m", "sphinx", *options, folder, folder / "build/manual"]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_sound_site_builds_with_formulas_that_need_no_network(tmp_path):
    done = build(tmp_path, "[Up](../README.md#manual)\n\n$$\n\\frac{a}{b}\n$$")
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "build/manual/docs/page.html").read_text(encoding="utf-8")
    assert "<mfrac>" in page and 'href="../README.html#manual"' in page and 'src="http' not in page
    assert (tmp_path / "build/manual/index.html").exists()


def test_a_broken_link_anchor_or_image_fails_the_build(tmp_path):
    done = build(tmp_path, "[a](no-page.md) [b](../README.md#no-heading) [c](#not-here) ![d](no-image.png)")
    assert done.returncode == 1
    for target in ("no-page", "no-heading", "not-here", "no-image"):
        assert target in done.stderr
