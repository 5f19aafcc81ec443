"""Write eight real tables with composite text keys as Parquet, and each query of monomers.sql as a .sql file.

    python benches/make_monomers.py suites/monomers

They are the CCP4 monomer library of ligands in protein structures, by Garib Murshudov and others (LGPL-3), from Debian's
refmac-dictionary. It needs apt-get and dpkg-deb, and installs nothing.
"""

import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq


def unpack(package: str, work: Path) -> Path:
    subprocess.run(["apt-get", "-qq", "download", package], cwd=work, check=True)
    subprocess.run(["dpkg-deb", "-x", next(work.glob(f"{package}_*.deb")), work / package], check=True)
    return work / package / "usr/share"


def monomers(work: Path) -> Iterator[tuple[str, dict[str, pa.Array]]]:
    """Each mmCIF loop becomes a table, under the source's column names."""
    tables = {
        "": "compound",
        "_atom": "atom",
        "_tree": "tree",
        "_bond": "bond",
        "_angle": "angle",
        "_tor": "torsion",
        "_chir": "chirality",
        "_plane_atom": "plane_atom",
    }
    renamed = {"group": "comp_group"}  # A reserved word.
    token = re.compile(r"""'(.*?)'(?=\s|$)|"(.*?)"(?=\s|$)|(\S+)""")
    loops: dict[str, list[tuple[list[str], list[list[str]]]]] = defaultdict(list)
    for file in sorted(unpack("refmac-dictionary", work).glob("refmac/monomers/*/*.cif")):
        header: list[str] = []
        rows: list[list[str]] = []
        for line in file.read_text("latin-1").splitlines():
            if line.startswith(("loop_", "data_")):
                header, rows = [], []
            elif line.startswith("_chem_comp"):
                loop, column = line.strip().removeprefix("_chem_comp").split(".")
                if not header:
                    loops[tables[loop]].append((header, rows))
                header.append(renamed.get(column, column))
            elif header and line.strip() and not line.startswith("#"):
                quoted = "'" in line or '"' in line
                rows.append(["".join(t).strip() for t in token.findall(line)] if quoted else line.split())
    for name, parts in loops.items():
        table = {}
        for column in dict.fromkeys(c for header, _ in parts for c in header):
            places = [(header.index(column) if column in header else 99, rows) for header, rows in parts]
            values = pa.array([row[i] if i < len(row) else "." for i, rows in places for row in rows])
            values = pc.if_else(pc.is_in(values, pa.array([".", "n/a", "********"])), None, values)
            if re.fullmatch("number_.*|period", column):
                values = values.cast(pa.int32())
            elif re.fullmatch("[xyz]|value_.*|partial_charge|dist_esd", column):
                values = values.cast(pa.float64())
            table[column] = values
        yield name, table


def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work:
        for name, columns in monomers(Path(work)):
            pq.write_table(pa.table(columns), out / f"{name}.parquet")
    lines = Path(__file__).with_name("monomers.sql").read_text().splitlines()
    for number, query in enumerate((line for line in lines if not line.startswith("--")), 1):
        (out / f"q{number:02}.sql").write_text(query)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
