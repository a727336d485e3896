import json
import os
import re

import pytest
from support import BINARY, ROOT, run


@pytest.mark.parametrize("source", ["package", "git"])
def test_installed_binary_runs_the_demo_outside_the_checkout(source, tmp_path):
    """`.ci/install` puts them there."""
    binary = ROOT / f"target/installed/{source}/bin/cuepoint"
    flags = ["--duration=3s", "--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    assert "default: deca" in run(binary, "demo", *flags, cwd=tmp_path, env={})


def test_systemd_accepts_the_units_and_the_binary_their_commands(tmp_path):
    for unit in (ROOT / "examples/systemd").iterdir():
        text = unit.read_text().replace("/usr/local/bin/cuepoint", BINARY)
        (tmp_path / unit.name).write_text(text)
        verify = f"systemd-analyze verify {tmp_path / unit.name} 2>&1"
        assert unit.name not in run("sh", "-c", verify)
        assert run(*re.search("ExecStart=(.*)", text)[1].split(), "--help")


def test_command_of_the_image_is_valid_once_it_is_told_about_tokens():
    command = json.loads(re.search("CMD (.*)", (ROOT / "Dockerfile").read_text())[1])
    assert run(BINARY, *command, "--check", env={"CUEPOINT_ALLOW_UNAUTHENTICATED": "true"})


def test_bash_completes_a_flag_and_other_shells_have_scripts():
    script = """
        source <(cuepoint completions bash)
        COMP_WORDS=(cuepoint serve --data) COMP_CWORD=2
        _cuepoint cuepoint --data serve
        echo "${COMPREPLY[@]}"
    """
    path = os.path.dirname(BINARY) + ":" + os.environ["PATH"]
    assert run("bash", "-c", script, env={"PATH": path}) == "--data-dir\n"
    for shell in ["zsh", "fish"]:
        assert "data-dir" in run(BINARY, "completions", shell)
