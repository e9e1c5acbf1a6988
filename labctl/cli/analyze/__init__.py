"""`labctl analyze`: the group of analysis commands."""

from labctl.cli import gather

app = gather(__name__, "Work out results from a recording or another logger's table.", name="analyze")
