"""Run the code of the manual in the working directory, a release's checkout, on today's package."""

import contextlib
import re
import tempfile
from pathlib import Path

paths = [Path("README.md"), *sorted(Path("docs").glob("*.md"))]
# A page may go on from an earlier one's names and files.
pages, scope = {path: path.read_text(encoding="utf-8") for path in paths}, {}
with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    for path, page in pages.items():
        blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
        if blocks and path.name != "development.md":
            with contextlib.redirect_stdout(None):
                exec("\n".join(blocks), scope)
            print(f"{path}: {len(blocks)} blocks ran")
