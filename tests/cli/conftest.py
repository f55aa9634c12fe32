import pytest

from circjax.cli import app, main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(app, "_start_jax", lambda: None)
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return call
