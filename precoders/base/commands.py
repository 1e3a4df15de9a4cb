"""How to start the commands, as this process was started."""

import shlex
import sys
from pathlib import Path
from typing import Literal


def command(name: Literal["evaluate", "train"]) -> str:
    """The script beside the running one, or else the installed command."""
    running = Path(sys.argv[0])
    if running.name in ("evaluate.py", "train.py"):
        return f"python {shlex.quote(str(running.with_name(f'{name}.py')))}"
    in_checkout = (Path(__file__).parents[2] / "evaluate.py").is_file()
    return f"python {name}.py" if in_checkout and not running.name.startswith("precoders-") else f"precoders-{name}"
