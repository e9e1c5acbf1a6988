"""The manual cannot drift: its tutorial is run, and its commands, options and links are checked."""

import os
import re
import shlex
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import typer

from labctl.base import plugins
from labctl.cli import gather
from labctl.control.commands import list_actions
from labctl.rig.schema import ApparatusTable, MqttSettings, NotifySettings, RigFile, WebSettings
from labctl_simulators.plants.respirometer import RespirometerOptions
from support import ROOT, clean_stderr, reserved_port
from support.rigs import rig

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLI = typer.main.get_command(gather("labctl.cli", ""))


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    script = "\n".join(blocks(text_of("tutorial.md"), "sh"))
    # Ports of our own, and a wait where a reader would take a moment.
    web = f"127.0.0.1:{reserved_port()}"
    waiting = f" --web {web} --broker embedded:{reserved_port()} &\nuntil labctl status; do sleep 0.2; done\n"
    script = (
        script.replace(" &\n", waiting)
        + f"python -c {shlex.quote(blocks(text_of('python.md'), 'python')[0])}"
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    log = (tmp_path / "output.txt").open("w+")
    environment = os.environ | {"PATH": path, "LABCTL_URL": f"http://{web}"}
    options = {"cwd": tmp_path, "env": environment, "text": True, "start_new_session": True}
    with (
        log,
        clean_stderr() as errors,
        subprocess.Popen(["bash", "-ec", script], stdout=log, stderr=errors, **options) as shell,
    ):
        try:
            assert shell.wait(200) == 0
        except BaseException:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    output = (tmp_path / "output.txt").read_text()
    assert "it differs, as it should" in output
    assert re.search(r"\[2\.\d+, 2\.\d+, ", output.splitlines()[-1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_option_on_a_page_exists(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for line in re.findall(
        r"(?:^(?:\$ )?|`)labctl ([a-z][^`#\n]*)",
        "\n".join(blocks(text, r"\w*") + re.findall(r"`[^`\n]+`", text)),
        re.MULTILINE,
    ):
        command, words = CLI, line.split()
        while hasattr(command, "commands") and words and re.fullmatch("[a-z-]+", words[0]):
            command = command.commands[words.pop(0)]
        known = {option for parameter in command.params for option in parameter.opts} | {"--help"}
        used = set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", " ".join(words).partition(" | ")[0]))
        assert used <= known or hasattr(command, "commands"), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                file
            )


def test_the_architecture_names_every_folder_and_no_path_that_is_gone():
    named = set(re.findall(r"`([\w./]+(?:/|\.py|\.js))`", text_of("architecture.md")))
    roots = [ROOT / top for top in ("labctl", "drivers", "simulators", "tests", "benchmarks")]
    paths = [f"{path.as_posix()}/" for root in roots for path in (root, *root.rglob("*"))]
    assert [name for name in named if not any(path.endswith(f"/{name.rstrip('/')}/") for path in paths)] == []
    folders = {file.parent.name for file in (ROOT / "labctl").glob("*/**/__init__.py")}
    assert folders <= {part for name in named for part in name.split("/")}


def test_the_manual_names_every_page_command_action_and_key():
    manual = "\n".join(page.read_text("utf-8") for page in PAGES)
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")] == []
    assert [name for name in CLI.commands if f"`labctl {name}" not in text_of("commands.md")] == []
    analyses = CLI.commands["analyze"].commands
    assert [
        name for name in analyses if not re.search(rf"(`|analyze ){name}\b", text_of("commands.md"))
    ] == []
    recipes = [path.stem for path in (ROOT / "config" / "recipes").glob("*.toml")]
    assert [name for name in recipes if f"\n| `{name}` |" not in text_of("recipes.md")] == []
    actions = {name.partition(".")[2] for name in list_actions(rig("pilot").program)}
    tables = [plugins.load("block", name) for name in plugins.installed("block")]
    tables += [RespirometerOptions, RigFile, ApparatusTable, MqttSettings, WebSettings, NotifySettings]
    names = {*actions, *plugins.installed("block"), *(key for table in tables for key in table.model_fields)}
    assert [name for name in sorted(names) if not re.search(rf"`\[?{name}\b|\n{name}[. ].*= ", manual)] == []


def test_the_wheel_holds_the_packages_and_their_data(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
    assert {name.partition("/")[0] for name in names if "dist-info" not in name} == {
        "labctl",
        "labctl_drivers",
        "labctl_simulators",
    }
    data = {
        "config/pilot.toml",
        "config/recipes/yield.toml",
        "remote/web/static/index.html",
        "design/models/matrices/asm1.toml",
    }
    assert {f"labctl/{name}" for name in data} <= set(names)
