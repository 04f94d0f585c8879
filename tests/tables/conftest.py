import pytest


@pytest.fixture
def file(tmp_path):
    """A table's file from its text."""

    def write(content):
        (path := tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return path

    return write
