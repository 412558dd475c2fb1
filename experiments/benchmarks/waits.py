"""Time whole processes beside ``lingam``'s, and watch memory over many shapes (Linux only)."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jlingam as jl
from experiments.benchmarks.command import Command
from experiments.benchmarks.timing import megabytes
from experiments.harness import Run

FOLDER = """
import pathlib, sys, numpy, {package}
for path in pathlib.Path(sys.argv[1]).glob("*.npy"):
    print({fit}(numpy.load(path)).{matrix})
"""
OUR_FOLDER = FOLDER.format(package="jlingam", fit="jlingam.discover", matrix="adjacency")
THEIR_FOLDER = FOLDER.format(
    package="lingam", fit="lingam.DirectLiNGAM().fit", matrix="adjacency_matrix_"
)
THEIR_FILE = """
import sys, lingam, pandas
print(lingam.DirectLiNGAM().fit(pandas.read_csv(sys.argv[1])).adjacency_matrix_)
"""

THEIR_BOOTSTRAP = """
import sys, lingam, pandas
X = pandas.read_csv(sys.argv[1], sep=None, engine="python")
print(lingam.DirectLiNGAM().bootstrap(X, 100).get_probabilities())
"""

WARM_ANALYSIS = """
import sys, time, jax, numpy, jlingam
for _ in range(2):
    started = time.perf_counter()
    jlingam.analyze(jax.random.key(0), numpy.load(sys.argv[1])).text()
print(time.perf_counter() - started)
"""
HEADER = ("job", "ours", "theirs", "ratio", "our peak MB")

Arguments = Sequence[str | Path]


def table(n: int, m: int, seed: int) -> np.ndarray:
    """Draw from a sparse DAG with Laplace noise, in NumPy so that nothing compiles."""
    generator = np.random.default_rng(seed)
    effects = np.tril(generator.uniform(0.5, 1, (m, m)) * (generator.random((m, m)) < 3 / m), -1)
    return np.linalg.solve(np.eye(m) - effects, generator.laplace(size=(m, n))).T


def seconds(command: Arguments, cache: Path, checkout: Path | None = None) -> tuple[float, float]:
    """Time one process, whose only cache is in ``cache``. Also returns its peak MB.

    With a ``checkout`` it imports jlingam from there. If it prints only a number, that is its time.
    """
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(cache)
    if checkout:
        environment["PYTHONPATH"] = str(checkout)
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=quiet, env=environment, cwd=checkout
    ) as process:
        printed = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - started
    if status:
        raise subprocess.CalledProcessError(status, command)
    is_time = re.fullmatch(rb"[\d.]+\n", printed)
    return float(printed) if is_time else elapsed, usage.ru_maxrss / 1024


def side_by_side(
    ours: Arguments, theirs: Arguments, cache: Path, repeats: int, checkout: Path | None = None
) -> list[float]:
    """Return both median times, from alternating runs, their ratio, and our peak MB."""
    runs = [[seconds(ours, cache), seconds(theirs, cache, checkout)] for _ in range(repeats)]
    (our_time, memory), (their_time, _) = np.median(runs, axis=0)
    return [our_time, their_time, our_time / their_time, int(memory)]


def beside_a_release(
    checkout: Path, folder: Path, files: Sequence[Path], repeats: int
) -> list[Any]:
    """Time the command from cold on ``files``, and `analyze` warm, beside another ``checkout``."""
    jobs: dict[str, Arguments] = {
        f"the command on {file.name}": ["-m", "jlingam", "fit", file.resolve(), "--no-cache"]
        for file in files
    }
    for name, bend in (("clean", 0), ("flawed", 0.3)):
        X = table(1000, 10, 0)
        np.save(path := folder / f"{name}.table.npy", X + bend * np.sqrt(1 + X**2))
        jobs[f"analyze warm, {name} 1000 x 10"] = ["-c", WARM_ANALYSIS, path]
    commands = {name: [sys.executable, *job] for name, job in jobs.items()}
    return [
        [name, *side_by_side(own, own, folder, repeats, checkout)] for name, own in commands.items()
    ]


def many_lengths(python: str, folder: Path, count: int, repeats: int) -> list[float]:
    """Fit ``count`` tables of 8 columns and 100 to 4,000 rows, in one new process."""
    for seed, n in enumerate(np.linspace(100, 4000, count).astype(int).tolist()):
        np.save(folder / f"{n}.npy", table(n, 8, seed))
    ours, theirs = [sys.executable, "-c", OUR_FOLDER], [python, "-c", THEIR_FOLDER]
    return side_by_side([*ours, folder], [*theirs, folder], folder, repeats)


def second_run(python: str, folder: Path, file: Path, repeats: int) -> list[float]:
    """Run the command on ``file``, after one run on a copy that lacks its last rows."""
    shorter = folder / "shorter.csv"
    shorter.write_text("\n".join(file.read_text().splitlines()[:-5]))
    command = [sys.executable, "-m", "jlingam", "fit", "--replicates", "0"]
    seconds([*command, shorter], folder)
    return side_by_side([*command, file], [python, "-c", THEIR_FILE, file], folder, repeats)


def whole_analysis(python: str, folder: Path, file: Path, repeats: int) -> list[float]:
    """Run the command on ``file`` with no cache, beside 100 plain replicates."""
    ours = [sys.executable, "-m", "jlingam", "fit", str(file), "--no-cache"]
    return side_by_side(ours, [python, "-c", THEIR_BOOTSTRAP, file], folder, repeats)


def times(run: Run) -> None:
    python, file = run.options.peers, run.options.file
    repeats = run.options.repeats or run.size(tiny=1, quick=3, full=5)
    count = run.size(tiny=1, quick=40, full=40)
    with tempfile.TemporaryDirectory() as name:
        rows = [
            [f"{count} lengths", *many_lengths(python, Path(name), count, repeats)],
            ["second run", *second_run(python, Path(name), file, repeats)],
        ]
        if large := run.options.analyze:
            rows.append(["analysis", *whole_analysis(python, Path(name), large, repeats)])
    run.table("Seconds for a whole process", HEADER, rows)
    if checkout := run.options.release:
        files = [Path("examples/garden.csv"), file]
        with tempfile.TemporaryDirectory() as name:
            rows = beside_a_release(checkout.resolve(), Path(name), files, repeats)
        run.table("Seconds beside another release", HEADER, rows)


def memory(run: Run) -> None:
    """Run `discover` on many shapes that share no program."""
    count = run.size(tiny=1, quick=60, full=500)
    shapes = [(n, m) for n in (60, 250, 1000, 2000, 5000) for m in range(2, 22)]
    shapes += [(n, m) for n in (8, 10, 12, 14, 16, 20, 24, 28) for m in range(22, 72)]
    rows = []
    for done, index in enumerate(np.random.default_rng(0).permutation(len(shapes))[:count], 1):
        n, m = shapes[index]
        jl.discover(table(n, m, done))
        if done % max(1, count // 10) == 0:
            rows.append([done, megabytes("VmRSS"), Path("/proc/self/maps").read_text().count("\n")])
            print(*rows[-1], file=sys.stderr)
    run.table("One process, many shapes", ("shapes", "resident MB", "memory maps"), rows)


main = Command("waits", __doc__, [times, memory])
main.add_argument("--file", type=Path, required=True, help="a CSV file of numbers")
main.add_argument("--analyze", type=Path, metavar="FILE", help="time a whole analysis too")
main.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout to compare")
main.add_argument("--repeats", type=int, help="of each timing")

if __name__ == "__main__":
    main()
