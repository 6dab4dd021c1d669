import math
import operator
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from loky import cpu_count

from virmalab import VirmalabError, VirmalabWarning
from virmalab.core.run import warn
from virmalab.core.storage import read_bytes
from virmalab.core.workers import Workers

UNGUARDED_SCRIPT = """
import operator, os, time
from virmalab.core import workers

print("started")
workers._WORTH_A_POOL_SECONDS = workers._CHUNK_SECONDS = 1e-9
with workers.Workers(operator.call, expected=10**6) as pool:
    while os.getpid() in pool.map([os.getpid] * 3):
        time.sleep(0.05)
print("moved to other processes")
with workers.Workers(abs, expected=10**6) as pool:
    print(list(pool.map([-1, -2, -3])), "done before the pool was ready")
"""


def test_outcomes_keep_the_order_of_the_items():
    with ThreadPoolExecutor(3) as threads, Workers(math.factorial, executor=threads) as workers:
        for count in (500, 0, 7):
            assert list(workers.map(range(count))) == [math.factorial(number) for number in range(count)]


def test_quick_work_stays_in_this_process():
    with Workers(lambda _: os.getpid()) as workers:
        assert set(workers.map(range(100))) == {os.getpid()}


def test_errors_and_warnings_come_back_from_other_processes():
    with Workers(operator.call, workers=2) as workers:
        with pytest.warns(VirmalabWarning, match="mind the gap"):
            list(workers.map([partial(warn, "mind the gap")]))
        with pytest.raises(VirmalabError, match="cannot read absent"):
            list(workers.map([partial(read_bytes, "absent", limit=1)]))
        with pytest.raises(VirmalabError, match="a worker process died"):
            list(workers.map([partial(os._exit, 1)]))


@pytest.mark.skipif(cpu_count() < 2, reason="needs two cores")
def test_long_work_moves_to_a_pool_even_in_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED_SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert run.stderr == ""
    assert run.stdout == "started\nmoved to other processes\n[1, 2, 3] done before the pool was ready\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"workers": 0}, "1 or more"), ({"workers": 1.5}, "1 or more"), ({"executor": "dask"}, "Executor")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(VirmalabError, match=message):
        Workers(abs, **options)


@pytest.mark.skipif(os.name != "posix", reason="only there can a worker tell that its parent is gone")
def test_workers_end_with_a_parent_that_is_killed():
    script = (
        "import operator, os; from virmalab.core.workers import Workers\n"
        "pool = Workers(operator.call, workers=2); print(len(list(pool.map([os.getpid]))), flush=True)\n"
        "os.kill(os.getpid(), 9)"
    )
    # The workers hold the same standard output, so it reaches its end only when they are gone.
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (run.returncode, run.stdout) == (-9, b"1\n")
