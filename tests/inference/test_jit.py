import subprocess
import sys

CALLEE = """
from virmalab.inference.jit import kernel

@kernel
def factor():
    return {}
"""
CALLER = """
from callee import factor
from virmalab.inference.jit import kernel

@kernel
def scaled(x):
    return factor() * x

print(scaled(7), sum(scaled.stats.cache_hits.values()))
"""


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes_or_its_cache_is_damaged(tmp_path):
    def run(factor=None):
        if factor:
            (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"], text=True).split()

    (tmp_path / "caller.py").write_text(CALLER)
    assert [run(2), run(), run(30)] == [["14", "0"], ["14", "1"], ["210", "0"]]
    for index in tmp_path.glob("__pycache__/*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert run() == ["210", "0"]
