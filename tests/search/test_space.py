import subprocess
import sys


def test_reading_a_vary_loads_no_algorithm():
    code = "import sys, virmalab.search.space; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "virmalab.search.space" in loaded.split()
    assert not {"pymoo", "moocore", "virmalab.search.algorithms"} & set(loaded.split())
