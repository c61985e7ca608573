"""The time and the peak memory of the three largest examples, each in a process of its own."""

import contextlib
import io
import os
import runpy
import sys
import tempfile
from pathlib import Path

from measure import in_own_process, report, timed

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
MOST_SECONDS = {"gorillas": 60, "cod": 60, "heaton": 300}


def run(name):
    os.environ["MPLBACKEND"] = "agg"
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        seconds = timed(lambda: runpy.run_path(str(EXAMPLES / f"{name}.py")))[0]
    return seconds, output.getvalue()


if __name__ == "__main__":
    for name in sys.argv[1:] or MOST_SECONDS:
        (seconds, output), peak = in_own_process(run, name)
        print(output)
        report(f"{name}: from the data to the figure", seconds, at_most=MOST_SECONDS[name], unit="s")
        report(f"{name}: peak memory", peak, at_most=None if name == "heaton" else 3, unit="GB")
