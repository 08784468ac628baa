"""Run the code of the manual in the working directory, a release's checkout, on today's package."""

import contextlib
import re
import tempfile
from pathlib import Path

for page in [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    if blocks and page.name != "development.md":
        with (
            tempfile.TemporaryDirectory() as scratch,
            contextlib.chdir(scratch),
            contextlib.redirect_stdout(None),
        ):
            exec("\n".join(blocks), {})
        print(f"{page}: {len(blocks)} blocks ran")
