"""Run the manual's examples, in the order of its pages, and compare what they print: `python docs/examples.py`.

A `console` block has commands after `$`, each followed by its output. There `...` stands for any text, and a number for
any number. A page's `python` blocks are one script, and its first `yaml` block is the plan `night.yaml`.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from acqlive.gui.help.manual import contents

DOCS = Path(__file__).parent
PAGES = [page for _, pages in contents(DOCS) for page in pages]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    """Each with the output that the page shows."""
    parts = [part for block in blocks(page, "console") for part in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]]
    return [part.partition("\n")[::2] for part in parts]


def _without_numbers(text):
    return " ".join(re.sub(r"-?\d+(\.\d+)?(e-?\d+)?", "#", text).split())


def matches(shown, printed):
    pattern = ".*".join(re.escape(_without_numbers(part)) for part in shown.split("..."))
    return re.search(pattern, _without_numbers(printed)) is not None


def _run(arguments, folder):
    environment = os.environ | {"ACQLIVE_HOME": str(folder / "home"), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, f"{arguments}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def run_page(page, folder, show=lambda _: None):
    """In a folder where the pages before it have been run."""
    for plan in blocks(page, "yaml")[:1]:
        (folder / "night.yaml").write_text(plan, "utf-8")
    for command, shown in commands(page):
        show(f"$ {command}\n{(printed := _run(['-m', *shlex.split(command)], folder))}")
        assert matches(shown, printed), f"{page.name} shows\n{shown}\nbut `{command}` prints\n{printed}"
    # Those that listen need Micro-Manager's demo devices and an event loop. tests/app/test_listening.py runs them.
    if script := "\n".join(block for block in blocks(page, "python") if "acqlive.listen(" not in block):
        show(_run(["-c", script], folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for each in PAGES:
            run_page(each, Path(scratch), print)
