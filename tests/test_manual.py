"""The manual's examples run, its links and options exist, and it builds into a site that needs no network."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from examples import PAGES, blocks, commands, matches, run_page

import acqlive
from acqlive.cli.commands import app
from acqlive.gui.help.manual import contents

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.thorough
def test_the_commands_and_scripts_run_and_print_what_the_pages_show(tmp_path):
    assert sum(len(commands(page)) for page in PAGES) > 10
    for page in PAGES:
        run_page(page, tmp_path)


def test_an_output_matches_only_with_the_same_words():
    assert matches("3 stacks ...\nin 2.5 s", "Done.\n12 stacks saved\n  in 10 s")
    assert not matches("3 stacks saved", "3 stacks lost")


@pytest.mark.parametrize("page", [*PAGES, DOCS.parent / "README.md"], ids=lambda page: page.name)
def test_each_option_link_and_picture_of_a_page_exists(page):
    text = page.read_text("utf-8")
    for block in blocks(page, "sh"):  # the options of other programs
        text = text.replace(block, "\n".join(line for line in block.splitlines() if line.startswith("acqlive")))
    group = typer.main.get_command(app)
    flags = {flag for each in (group, *group.commands.values()) for option in each.params for flag in option.opts}
    if page.stem not in ("benchmarks", "development"):
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)) - flags - {"--help"} == set()
    for path, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_each_task_starts_with_a_command_its_output_and_a_picture():
    for page in dict(contents(DOCS))["Tasks"]:
        start = page.read_text("utf-8").split("\n## ")[0]
        assert re.search(r"```console\n\$ acqlive .*\n[^`]+```\n\n!\[", start), page.name


@pytest.mark.thorough
def test_the_site_has_every_public_name_no_broken_link_and_nothing_from_elsewhere(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", DOCS, tmp_path], check=True)
    reference = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in acqlive.__all__ if f'id="acqlive.{name}"' not in reference] == []
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', page.read_text("utf-8")), page.name
