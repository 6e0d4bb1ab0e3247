"""CPU time and peak memory of `jaxpt.read`, from 1e5 to 1e7 edges.

python benchmarks/reading.py
"""

import itertools
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from common import machine, markdown, peak_megabytes, save_rows

import jaxpt

# layout: first line, separator, prefix of each label, format
LAYOUTS = {
    "Gset": ("{sites} {edges}", " ", "", "maxcut"),
    "CSV, numbered": ("source,target,weight", ",", "", "edges-ising"),
    "CSV, named": ("source,target,weight", ",", "n", "edges-ising"),
}


def write(path, layout, edges):
    first_line, gap, prefix, _ = LAYOUTS[layout]
    rng, sites = np.random.default_rng(0), edges // 10
    with path.open("w") as file:
        print(first_line.format(sites=sites, edges=edges), file=file)
        for _ in range(edges // 10**5):
            first = rng.integers(sites, size=10**5)
            second = (first + rng.integers(1, sites // 2, 10**5)) % sites
            columns = first + 1, second + 1, rng.integers(1, 100, 10**5) / 4
            rows = zip(*(column.tolist() for column in columns), strict=True)
            file.writelines(f"{prefix}{i}{gap}{prefix}{j}{gap}{w}\n" for i, j, w in rows)


def measure(path, format):
    before, start = peak_megabytes(), time.process_time()
    jaxpt.read(path, format)
    return time.process_time() - start, peak_megabytes() - before


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for layout, edges in itertools.product(LAYOUTS, [10**5, 10**6, 10**7]):
            write(path := Path(folder) / "edges.txt", layout, edges)
            # A process of its own has a peak of its own.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes = pool.apply(measure, (path, LAYOUTS[layout][-1]))
            rows.append(
                {
                    "layout": layout,
                    "edges": edges,
                    "cpu_seconds": round(seconds, 2),
                    "microseconds_per_edge": round(1e6 * seconds / edges, 2),
                    "bytes_per_edge": round(megabytes * 2**20 / edges),
                }
            )
    print(machine(), markdown(save_rows("reading", rows)), sep="\n\n")


if __name__ == "__main__":
    main()
