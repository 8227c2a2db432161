import pytest

from covest_jax.cli.main import main


@pytest.fixture
def covest(capsys, monkeypatch, tmp_path):
    """Run the command in a scratch folder; gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
