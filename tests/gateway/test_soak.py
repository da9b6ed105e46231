"""Under a steady load, the gateway's memory, threads and open files stay flat."""

import os
import statistics
import time

import psutil
import pytest

from devtools.load import Load


def usage(master):
    processes = [master, *master.children()]
    return {
        "MB": sum(process.memory_info().rss for process in processes) / 1e6,
        "threads": sum(process.num_threads() for process in processes),
        "files": sum(process.num_fds() for process in processes),
    }


@pytest.mark.long
def test_memory_threads_and_open_files_stay_flat(idle_front):
    """It lasts SOAK_MINUTES, or 30. The first third is left for caches to fill."""
    seconds = 60 * float(os.environ.get("SOAK_MINUTES", 30))
    master = psutil.Process(idle_front.start("--workers", 2).pid)
    workers, samples = master.children(), []
    load = Load(idle_front.url, upload_size=3_000_000, upload_seconds=10)
    with load.running(pause=0.2):
        for _ in range(180):
            time.sleep(seconds / 180)
            # Some clients connect anew, and some hang up in the middle of a download.
            for url in list(load.acknowledged)[-5:]:
                idle_front.session.get(url, stream=True, timeout=60).close()
            samples.append(usage(master))
    sixths = {
        name: [
            statistics.median(s[name] for s in samples[at : at + 30]) for at in range(0, 180, 30)
        ]
        for name in samples[0]
    }
    print(f"{dict(load.rounds)}; medians of each sixth: {sixths}")
    assert load.failures == []
    assert master.children() == workers
    assert sixths["MB"][-1] <= sixths["MB"][2] * 1.05
    assert sixths["threads"][-1] <= sixths["threads"][2] + 3
    assert sixths["files"][-1] <= sixths["files"][2] + 6
    assert "Traceback" not in idle_front.log
