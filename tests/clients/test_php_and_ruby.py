"""Runs the scenarios that are written in PHP and Ruby."""

from pathlib import Path

import pytest

from server import HOST, PASSWORD, USER, Server, run

HERE = Path(__file__).parent


@pytest.mark.parametrize("protocol", ["text", "binary"])
@pytest.mark.parametrize("script", ["cache.php", "sessions.php"])
def test_php(server: Server, script: str, protocol: str) -> None:
    assert run("php", HERE / "php" / script, HOST, server.port, protocol) == "done\n"


def test_dalli(server: Server) -> None:
    assert run("ruby", HERE / "ruby/dalli_scenario.rb", server) == "done\n"


def test_dalli_with_sasl(sasl_server: Server) -> None:
    output = run("ruby", HERE / "ruby/dalli_scenario.rb", sasl_server, USER, PASSWORD)
    assert "Dalli/SASL: Authenticated" in output
    assert output.endswith("done\n")
