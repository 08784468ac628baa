"""Run each page's code, and write its output into the page and its pictures into images/.

python docs/run_guide.py
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

_DOCS = Path(__file__).resolve().parent
# A block of code, and the block of its output if one follows.
_BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def pages() -> list[Path]:
    """Return the pages that have code, but for the developers', whose code is only a sketch."""
    paths = [_DOCS.parent / "README.md", *sorted(_DOCS.glob("*.md"))]
    with_code = (path for path in paths if _BLOCK.search(path.read_text(encoding="utf-8")))
    return [path for path in with_code if path.name != "development.md"]


def run(page: str, scope: dict[str, Any]) -> str:
    """Return the page with what each block prints now. Files go to the working directory."""

    def with_output(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(match[2], scope)
        text = re.sub(r" +\n", "\n", output.getvalue())
        return match[1] + (f"\n```text\n{text}```\n" if text else "")

    return _BLOCK.sub(with_output, page)


def main() -> None:
    for path in pages():
        shown = path.read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if (renewed := run(shown, {})) != shown:
                path.write_text(renewed, encoding="utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, _DOCS / "images" / f"guide_{picture.name}")


if __name__ == "__main__":
    main()
