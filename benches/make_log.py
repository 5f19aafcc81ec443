"""Writes a web log of 400 million rows in 100 files, about 10 GB, and the true counts beside it.

    python benches/make_log.py log [--rows 400000000] [--seed 1]

Visitors come in sessions that interleave, and each keeps to one of 240 countries, of which a few
are large. The other columns follow power laws. Values are hashes, so no range gives a count away.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from make_lakes import File, Random, hashed

FILES = 100
COUNTRIES = 240
# Each column's exponent, and its possible values for each row of the log.
POWER_LAWS = {"power_05": (0.5, 0.125), "power_08": (0.8, 0.05), "power_10": (1.0, 1.0), "power_12": (1.2, 2.5)}


def power_law(random: Random, exponent: float, domain: int, count: int) -> File:
    """Ranks from 0, by the inverse of the distribution function."""
    rise = 1.0001 - exponent
    ranks = (1 + random.random(count) * ((domain + 1) ** rise - 1)) ** (1 / rise) - 1
    return np.minimum(ranks.astype(np.int64), domain - 1)


def sessions(random: Random, visitors: int, rows: int) -> File:
    """Each row's visitor. A session has 8 rows on average, some hundreds of rows apart."""
    lengths = random.geometric(1 / 8, rows // 7)
    order = np.argsort(np.arange(rows) + random.normal(0, 1000, rows), kind="stable")
    return np.repeat(power_law(random, 0.4, visitors, len(lengths)), lengths)[:rows][order]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=400_000_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True)
    random = np.random.default_rng(arguments.seed)
    rows = arguments.rows // FILES
    domains = {name: int(share * arguments.rows) for name, (_, share) in POWER_LAWS.items()}
    domains["visitor"] = arguments.rows // 16
    seen = {name: np.zeros(domain, bool) for name, domain in domains.items()}
    homes = power_law(random, 1.6, COUNTRIES, domains["visitor"])
    names = pa.array([f"country {number}" for number in range(COUNTRIES)])
    for file in range(FILES):
        visitors = sessions(random, domains["visitor"], rows)
        seen["visitor"][visitors] = True
        columns = {"country": names.take(homes[visitors]), "visitor": hashed(visitors)}
        for name, (exponent, _) in POWER_LAWS.items():
            ranks = power_law(random, exponent, domains[name], rows)
            seen[name][ranks] = True
            columns[name] = (ranks.astype(np.uint32) * np.uint32(0x9E3779B1)).view(np.int32)
        pq.write_table(pa.table(columns), arguments.folder / f"{file:03}.parquet")
    truth = {
        "columns": {name: int(flags.sum()) for name, flags in seen.items()},
        "visitors": dict(zip(names.to_pylist(), np.bincount(homes[seen["visitor"]], minlength=COUNTRIES).tolist())),
    }
    arguments.folder.with_suffix(".json").write_text(json.dumps(truth))


if __name__ == "__main__":
    main()
