"""Redraw the manual's figures by running the pages that save them."""

import os
import re
from pathlib import Path

FOLDER = Path(__file__).resolve().parent

os.chdir(FOLDER)
for page in [FOLDER.parent / "tutorial.md", *FOLDER.parent.glob("gallery/*.md")]:
    blocks = re.findall(
        r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )
    exec("\n".join(block for block in blocks if "to_html" not in block), {})
