"""Settings to paste on the command line."""

import re
import shlex


def override(setting: str, text: str) -> str:
    """`setting=text`, quoted so that a POSIX shell and then Hydra pass `text` on unchanged."""
    keywords = ("null", "true", "false", "inf", "nan")
    if not re.fullmatch(r"[A-Za-z_][\w/*]*", text, re.ASCII) or text.lower() in keywords:
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
        text = re.sub(r'(\\*)("|\Z)', lambda match: 2 * match[1] + (match[2] and '\\"'), text)
        text = f'"{text}"'
    return shlex.quote(f"{setting}={text}")
