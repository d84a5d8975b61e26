"""The manual builds into a site that needs no network."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import acqlive

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.thorough
def test_the_site_has_every_public_name_no_broken_link_and_nothing_from_elsewhere(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", DOCS, tmp_path], check=True)
    reference = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in acqlive.__all__ if f'id="acqlive.{name}"' not in reference] == []
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', page.read_text("utf-8")), page.name
