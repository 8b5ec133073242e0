"""Helpers that several test files use."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
PUBLISHED = ROOT / "experiments" / "published"

needs_shared = pytest.mark.skipif(
    not (SHARED / "markets").is_dir(),
    reason="needs real market data in ../shared, which cannot be redistributed",
)
