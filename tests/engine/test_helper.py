"""The second process that compiles is started only if this program is Python."""

import sys
from unittest.mock import MagicMock

import pytest

from dlsddr.engine import helper


@pytest.mark.parametrize(
    ("program", "is_frozen", "starts"),
    [
        ("python3.11", False, 1),
        ("Python.exe", False, 1),
        ("qgis-bin.exe", False, 0),
        ("python-tool", True, 0),
        (None, False, 0),
    ],
)
def test_no_other_program_is_started_again(program, is_frozen, starts, monkeypatch):
    monkeypatch.setattr(helper, "_helper", start := MagicMock())
    monkeypatch.setattr(helper, "awaits_compiling", lambda _: True)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    monkeypatch.setattr(sys, "executable", program)
    monkeypatch.setattr(sys, "frozen", is_frozen, raising=False)
    helper.compile_beside()
    assert start.call_count == starts
