import json
import subprocess
import sys
import warnings

import ljcoord
import pytest


@pytest.fixture(autouse=True)
def without_notes():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ljcoord.JoinWarning)
        yield


@pytest.fixture(scope="session")
def engine():
    with ljcoord.Engine(numa_nodes=2, threads=3) as engine:
        yield engine


@pytest.fixture(scope="session")
def algorithms():
    listed = subprocess.check_output([sys.executable, "-m", "ljcoord", "list", "--json"])
    return [join["name"] for join in json.loads(listed)]
