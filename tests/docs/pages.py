"""The manual's pages, and a way to run their examples."""

import re
import sys
import textwrap
import types
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(r"^( *<!-- not run: \S.* -->\n)? *```python\n((?s:.*?))^ *```$", re.M)


def run(page):
    """Run a page's Python blocks in order, but for those marked as not run, and return their namespace."""
    text = page.read_text(encoding="utf-8")
    # A real module, so that pickle finds the classes that a page defines.
    module = types.ModuleType("example")
    sys.modules[module.__name__] = module
    for block in _BLOCK.finditer(text):
        if not block[1]:
            # With this padding, a traceback shows the page's own line.
            source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
            exec(compile(source, page, "exec"), vars(module))
    return module
