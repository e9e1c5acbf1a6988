"""mqtt-io, as the peer to compare with: in an environment of its own, on its mock GPIO module."""

import contextlib
import json
import subprocess
import sys

from support import ROOT

_ENVIRONMENT = ROOT / ".venv" / "mqtt-io"


@contextlib.contextmanager
def mqtt_io(folder, port):
    """Its topics stand under labctl/peer, so that the same client can talk to both."""
    python = _ENVIRONMENT / "bin" / "python"
    if not list(_ENVIRONMENT.glob("lib/*/site-packages/mqtt_io")):
        subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", "mqtt-io==2.7.0"], check=True, capture_output=True
        )
    settings = {
        "mqtt": {"host": "127.0.0.1", "port": port, "topic_prefix": "labctl/peer"},
        "reporting": {"enabled": False},
        "options": {"install_requirements": False},
        "logging": {"version": 1, "root": {"level": "WARNING"}},
        "gpio_modules": [{"name": "mock", "module": "mock"}],
        "digital_outputs": [{"name": "valve", "module": "mock", "pin": 1}],
        "digital_inputs": [{"name": "float", "module": "mock", "pin": 2, "poll_interval": 1.0}],
    }
    (file := folder / "mqtt-io.yml").write_text(json.dumps(settings))
    with subprocess.Popen([python, "-m", "mqtt_io", file], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()
