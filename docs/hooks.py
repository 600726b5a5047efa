"""Adds to the site the pages that lie outside docs/, and a command reference from the parsers."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from protomask_cli.main import COMMANDS, main

ROOT = Path(__file__).parents[1]
#: The site is flat. By their place in the checkout, its names for those pages.
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "checkpoints/README.md": "model_card.md",
    **{f"examples/{page.name}": page.name for page in ROOT.glob("examples/*.md")},
}


def on_files(files: Files, config: Any) -> Files:
    for source, name in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "flags.md", content=_command_reference()))
    return files


def on_page_markdown(markdown: str, page: Any, **context: Any) -> str:
    """Links are written for the checkout."""
    sources = {name: source for source, name in OUTSIDE.items()}
    folder = (ROOT / sources.get(page.file.src_uri, "docs/page")).parent

    def relinked(link: re.Match[str]) -> str:
        target = (folder / link[1]).resolve().relative_to(ROOT.resolve()).as_posix()
        return f"]({OUTSIDE.get(target, target.removeprefix('docs/'))}"

    return re.sub(r"\]\((?!http)([^)#]+)", relinked, markdown)


def _command_reference() -> str:
    parts = ["# Command reference"]
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        parts.append(f"## protomask {command}\n\n```text\n{text.getvalue()}```")
    return "\n\n".join(parts)
