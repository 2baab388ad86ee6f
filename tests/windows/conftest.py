"""These tests run on Linux, and start Windows programs under Wine: `scripts/test --windows`."""

import pytest

from tests.windows.wine import Windows


@pytest.fixture
def windows(tmp_path):
    """In a folder whose name has a space, and a letter that Windows' Western code page lacks."""
    (folder := tmp_path / "my λ lab").mkdir()
    return Windows(folder)
