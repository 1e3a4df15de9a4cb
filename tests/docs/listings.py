"""The example files that the pages show. A page marks each with `<!-- file: PATH -->`."""

import re

from tests.docs.tables.stored import ROOT

LISTED = re.compile(r"<!-- file: (\S+) -->\n(?:```\w+\n.*?\n```\n)?", re.DOTALL)


def listing(found):
    """Its path is the first line, as a comment, in place of a module's docstring."""
    path = found[1]
    language = "python" if path.endswith(".py") else "yaml"
    text = re.sub(r'\A""".*"""\n\n', "", (ROOT / path).read_text(encoding="utf-8"))
    return f"<!-- file: {path} -->\n```{language}\n# {path}\n{text}```\n"
