"""The package as a whole: its version, its dependencies and its manual."""

import re
import subprocess
import sys
from pathlib import Path

import ljcoord
import tomllib

PROJECT = Path(__file__).parents[2]


def test_the_package_has_the_version_of_the_engine():
    assert (
        tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["version"] == ljcoord.__version__
    )


def test_the_package_imports_no_other_library():
    script = (
        "import ljcoord, sys; ljcoord.run(size=10); print({'numpy', 'pyarrow', 'polars'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_example_of_the_manual_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (PROJECT / "docs/python.md").read_text(), re.DOTALL)[1], names)
    assert names["rows"].column_names == ["tailnum", "delay", "seats"]
    assert sorted(names["r_rows"]) == [0, 2, 2]
