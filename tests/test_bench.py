"""The benchmark is not run by the tests, but it must stay in step with the code."""

import importlib
import pkgutil

from tests import bench
from tests.bench.tables import print_table, with_earlier


def test_each_of_its_modules_can_be_imported():
    modules = pkgutil.iter_modules(bench.__path__, "tests.bench.")
    assert [importlib.import_module(module.name) for module in modules]


def test_separate_runs_give_the_median_and_the_range_of_each_runs_own_ratio(tmp_path, capsys):
    for ours, theirs in ((1, 4), (2, 2), (4, 8)):
        run = {"serve": {"cp -r": (ours, 0, 0)}, "rclone": {"cp -r": (theirs, 0, 0)}}
        runs = with_earlier("title", run, tmp_path / "runs.json")
    print_table("title", runs)
    row = "| cp -r | 2.00 s (1.00 to 4.00) **2.00× (1.00 to 4.00)** | 4.00 s (2.00 to 8.00) |"  # noqa: RUF001
    assert row in capsys.readouterr().out
