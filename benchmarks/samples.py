"""`stlemq solve` on a plant with many repair samples: peak memory, and time against size."""

import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from click.testing import CliRunner
from common import BALANCED, machine, peak_gigabytes, report, timed

from stlemq_model.cli import main


def command(count):
    samples = np.random.default_rng(0).lognormal(-1, 0.8, count).tolist()
    plant = BALANCED.replace({"repair": dict(distribution="empirical", samples=samples)})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "plant.json")).write_text(json.dumps(plant.to_dict()))
        seconds, result = timed(lambda: CliRunner().invoke(main, ["solve", str(path)]))
    assert result.exit_code == 0, result.output
    return seconds, 1000 * peak_gigabytes()


if __name__ == "__main__":
    print(machine())
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (small, _), (large, megabytes), (huge, most) = pool.map(command, (5000, 50_000, 200_000))
    report("50,000 samples, peak memory", f"{megabytes:.0f} MB", "under 500 MB", megabytes < 500)
    figure = f"{large:.1f} s, {large / small:.1f}x the time of 5,000"
    report("50,000 samples", figure, "at most 12x", large <= 12 * small)
    figure = f"{huge:.1f} s and {most:.0f} MB, {huge / large:.1f}x the time of 50,000"
    report("200,000 samples", figure, "at most 5x", huge <= 5 * large)
